"""R_k, the sum of k demands, for the laws where it has a closed form."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.compiler import materialize
from qjax._backend.lanes import any_lane
from qjax._numerics.divisors import whole_steps
from qjax._numerics.incomplete import binomial, binomial_tails, gamma_tails
from qjax._numerics.special import poisson, polynomial, power
from qjax.dist import Binomial, Deterministic, Discrete, Gamma, Geometric, Law, Poisson, Uniform


class Tails(NamedTuple):
    """A law at one amount. `error` estimates the absolute error beyond round-off, and is infinite after a failure."""

    cdf: Array
    survival: Array
    density: Array
    error: Any = 0.0


def _gamma(law: Gamma, k: Array, x: Array) -> Tails:
    """Return the law of R_k at x: a gamma law of k times the shape."""
    rate = law.shape / law.mean
    below, above, density = gamma_tails(k * law.shape, x * rate)
    return Tails(below, above, density * rate)


def _deterministic(law: Deterministic, k: Array, x: Array) -> Tails:
    """Return the law of R_k at x: a single step at k times the value."""
    below = jnp.where(k <= whole_steps(x, law.value), 1.0, 0.0)
    return Tails(below, 1 - below, 0 * below)


def _poisson(law: Poisson, k: Array, x: Array) -> Tails:
    """Return the law of R_k at a whole x: a Poisson law of k times the mean, whose tails are those of a gamma law."""
    above, below, _ = gamma_tails(x + 1, k * law.mean)
    return Tails(below, above, poisson(x, k * law.mean))


def _binomial(law: Binomial, k: Array, x: Array) -> Tails:
    """Return the law of R_k at a whole x: a binomial law of k times the trials."""
    trials = lax.stop_gradient(law.trials)
    success, failure = law.mean / trials, (trials - law.mean) / trials
    below, above = binomial_tails(x, k * trials, success, failure)
    return Tails(below, above, binomial(x, k * trials, success, failure))


def _geometric(law: Geometric, k: Array, x: Array) -> Tails:
    """Return the law of R_k at a whole x, by a binomial law.

    Beyond its minimum, a demand is a run of trials that each either end it or take one more unit. So k demands fit if
    at least k trials end one, among as many trials as there are demands and spare units.
    """
    minimum = lax.stop_gradient(law.minimum)
    excess = law.mean - minimum
    spare = x - k * minimum
    trials = k + jnp.maximum(spare, -1)
    ends, goes_on = 1 / (1 + excess), excess / (1 + excess)
    above, below = binomial_tails(k - 1, trials, ends, goes_on)
    exactly = binomial(k, trials, ends, goes_on) * k / jnp.maximum(trials, 1)  # the last trial ends a demand
    return Tails(below, above, exactly)


_FEW = 12  # up to this many uniforms, the Irwin-Hall formula keeps its digits
_IRWIN_HALL = np.array([[(-1) ** j * math.comb(k, j) / math.factorial(k) for j in range(7)] for k in range(_FEW + 1)])


def _few_uniforms(k: Array, t: Array) -> Array:
    """Return the cdf and the density, stacked, at t <= k/2 of a sum of k <= `_FEW` uniforms on [0, 1]."""
    past_knots = t[..., None] - jnp.arange(_IRWIN_HALL.shape[1])
    coefficients = jnp.asarray(_IRWIN_HALL, float)[k.astype(int)]
    terms = coefficients * power(jnp.maximum(past_knots, 0), k[..., None] - 1)
    terms = jnp.where(past_knots >= 0, terms, 0.0)
    return jnp.stack([(terms * past_knots).sum(-1), k * terms.sum(-1)])


def _many_uniforms(k: Array, t: Array) -> Array:
    """Return the cdf and the density, stacked, at t <= k/2 of a sum of k > `_FEW` uniforms on [0, 1].

    They are the inverse Laplace transform, by the midpoint rule on a vertical line near the integrand's saddle point.
    """
    k, t = k[..., None], t[..., None]
    share = lax.stop_gradient(t / k)
    lean = 1 - 2 * share
    saddle = lean * (3 - lean**2) / (2 * share * (1 - share))
    real_part = jnp.maximum(saddle, jnp.sqrt(48 / k))  # away from the pole at 0
    step = 2 * math.pi / 14 * jnp.sqrt((12 + real_part**2) / k)  # a period of 14 tilted standard deviations
    s = real_part + 1j * step * (jnp.arange(32) + 0.5)
    exponent_near_zero = s * (t - k / 2) + k * polynomial([0, 1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800], s * s)
    exponent = jnp.where(jnp.abs(s) < 0.5, exponent_near_zero, s * t + k * jnp.log((1 - jnp.exp(-s)) / s))
    terms = materialize(jnp.exp(exponent) * step / math.pi)
    return jnp.stack([(terms / s).real.sum(-1), terms.real.sum(-1)])


def _uniform(law: Uniform, k: Array, x: Array) -> Tails:
    """Return the law of R_k at x. It is symmetric, so the smaller tail is computed, from the nearer end."""
    width = law.high - law.low
    k, from_low, from_high = jnp.broadcast_arrays(k, (x - k * law.low) / width, (k * law.high - x) / width)
    lower_is_smaller = from_low <= from_high
    t = jnp.where(lower_is_smaller, from_low, from_high)
    by_few = _few_uniforms(jnp.minimum(k, _FEW), jnp.clip(t, -1, _FEW))

    needs_inversion = (k > _FEW) & (t > 1e-3)
    safe_k = jnp.where(needs_inversion, k, 2.0 * _FEW)
    safe_t = jnp.where(needs_inversion, t, _FEW)
    by_inversion = lax.cond(any_lane(needs_inversion), _many_uniforms, lambda *_: by_few, safe_k, safe_t)

    # Very near an end, the cdf is t^k/k! and the density t^(k−1)/(k−1)!.
    near_end = jnp.where(needs_inversion | (t < 0), 0.0, t)
    by_first_term = poisson(jnp.stack([k, k - 1]), near_end) * jnp.exp(near_end)

    tail, density = jnp.where(k <= _FEW, by_few, jnp.where(needs_inversion, by_inversion, by_first_term))
    cdf = jnp.where(lower_is_smaller, tail, 1 - tail)
    return Tails(cdf, jnp.where(lower_is_smaller, 1 - tail, tail), density / width)


_CLOSED_FORMS: dict[type[Law], Callable[[Any, Array, Array], Tails]] = {
    Gamma: _gamma,
    Deterministic: _deterministic,
    Uniform: _uniform,
    Poisson: _poisson,
    Binomial: _binomial,
    Geometric: _geometric,
}


def sum_of_draws(law: Law, k: Array, x: Array) -> Tails:
    """Return the law at `x` of the sum of `k` draws, for whole k >= 1, by its closed form.

    A discrete law takes a whole x, and its density is the chance of x.
    """
    if type(law) not in _CLOSED_FORMS:
        remedy = "Table(law.pmf(length))" if isinstance(law, Discrete) else "discretize(law, step)"
        raise ValueError(f"demand: this model has no formula for a {type(law).__name__}. Pass qjax.dist.{remedy}")
    return _CLOSED_FORMS[type(law)](law, k, x)
