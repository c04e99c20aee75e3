"""Laplace transforms of the continuous laws, for one law and real or complex arguments with Re x >= 0."""

import math
from functools import singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._numerics.averages import mean_decay, mean_inverse
from qjax._numerics.special import precision
from qjax.dist.continuous import (
    Atoms,
    Deterministic,
    Exponential,
    Gamma,
    HyperExponential,
    LogNormal,
    Pareto,
    Uniform,
    Weibull,
)
from qjax.dist.law import Continuous
from qjax.dist.support import support

_TAIL_NODES = 160
_FADED = 40.0  # an integrand ends where it has fallen by about e to this power
_BELOW_KNEE = 3.7  # `_crowded_rule` starts this far below its knee, before its change of variable


class Transform(NamedTuple):
    """B*(x) = E exp(−x S), in two forms. Between them they keep every digit of B* and of its derivatives."""

    log: Array
    """log E exp(−x (S − origin)), which stays accurate where B* underflows."""
    held: Array
    """(1 − B*(x))/x, which stays accurate near 0. It is the mean of min(S, an exponential time of rate x)."""


@singledispatch
def transform(law: Continuous, x: Array, origin: Any = 0.0) -> Transform:
    """Return the Laplace transform of one law at each entry of x.

    `origin` shifts the field `log` alone. It must not be far above the least value of the law.
    """
    raise ValueError(f"the Laplace transform of {type(law).__name__} is not known")


@transform.register
def _exponential(law: Exponential, x: Array, origin: Any = 0.0) -> Transform:
    return Transform(x * origin - jnp.log(1 + x * law.mean), law.mean / (1 + x * law.mean))


@transform.register
def _gamma(law: Gamma, x: Array, origin: Any = 0.0) -> Transform:
    length = law.mean * mean_inverse(x * (law.mean / law.shape), 0)  # B*(x) = exp(−x × length)
    return Transform(x * (origin - length), length * mean_decay(x * length, 0))


@transform.register
def _deterministic(law: Deterministic, x: Array, origin: Any = 0.0) -> Transform:
    return Transform(x * (origin - law.value), law.value * mean_decay(x * law.value, 0))


@transform.register
def _uniform(law: Uniform, x: Array, origin: Any = 0.0) -> Transform:
    width = law.high - law.low
    from_low = mean_decay(x * width, 0)  # the transform of S − low
    held_below_low = law.low * mean_decay(x * law.low, 0)
    held_above_low = jnp.exp(-x * law.low) * width * (from_low - mean_decay(x * width, 1))
    return Transform(x * (origin - law.low) + jnp.log(from_low), held_below_low + held_above_low)


@transform.register
def _hyperexponential(law: HyperExponential, x: Array, origin: Any = 0.0) -> Transform:
    (common_weight, common), (rare_weight, rare) = law.phases()
    common_part = common_weight / (1 + x * common.mean)
    rare_part = rare_weight / (1 + x * rare.mean)
    return Transform(x * origin + jnp.log(common_part + rare_part), common_part * common.mean + rare_part * rare.mean)


@transform.register
def _atoms(law: Atoms, x: Array, origin: Any = 0.0) -> Transform:
    lowest = lax.stop_gradient(support(law)[0])
    exponents = x[..., None] * (lowest - law.values)
    exponents = jnp.where(exponents.real < _max_exponent(), exponents, 0.0)  # only atoms of no weight lie below lowest
    log = x * (origin - lowest) + jnp.log(law.expectation(jnp.exp(exponents)))
    held = law.expectation(law.values * mean_decay(x[..., None] * law.values, 0))
    return Transform(log, held)


def _held_from_log(log: Array, x: Array, near_zero: Array, held_near_zero: Array) -> Array:
    """Return (1 − B*)/x from `log` B*, except where x is `near_zero` and that would cancel."""
    return jnp.where(near_zero, held_near_zero, -jnp.expm1(log) / jnp.where(near_zero, 1.0, x))


@transform.register
@jax.checkpoint
def _lognormal(law: LogNormal, x: Array, origin: Any = 0.0) -> Transform:
    """Integrate over the normal score by the trapezoidal rule, on a line by the saddle point of the integrand."""
    centre, spread = law.normal()
    score, step, log_peak = _lognormal_nodes(*lax.stop_gradient((x, centre, spread)))
    log_values = centre + spread * score
    representable = (log_values - centre).real < _max_exponent()
    values = jnp.exp(jnp.where(representable, log_values, centre + _max_exponent()))
    decay = -x[..., None] * values
    weight = step / math.sqrt(2 * math.pi)
    terms = jnp.exp(decay - score**2 / 2 - log_peak[..., None])
    log = log_peak + jnp.log(weight * terms.sum(-1))

    near_zero = jnp.abs(x) * jnp.exp(centre) < 1
    safe_score = jnp.where(near_zero[..., None], score, 0.0)
    safe_decay = jnp.where(near_zero[..., None], decay, 0.0)
    held = weight * (jnp.exp(-(safe_score**2) / 2) * values * mean_decay(-safe_decay, 0)).sum(-1)
    return Transform(x * origin + log, _held_from_log(log, x, near_zero, held))


def _lognormal_nodes(x: Array, centre: Array, spread: Array) -> tuple[Array, Array, Array]:
    """Return the normal scores to sum over (on a new last axis), their spacing, and the log of the integrand's peak.

    The transform at x is the integral over the score z of exp(−x e^(centre + spread z) − z²/2)/√(2π). That exponent is
    flat at z = −W/spread, where W is Lambert's function of x spread² e^centre. The nodes lie evenly around this saddle.
    """
    lambert = _lambert_w(x * spread**2 * jnp.exp(centre))
    log_peak = -lambert * (lambert + 2) / (2 * spread**2)
    middle = -lambert / spread
    # At `reach` from the saddle, a normal density has fallen to 2e-11 (for 7) or 1e-14 (for 8) of its peak.
    if jnp.iscomplexobj(x):  # moving off the real line turns the oscillation of a long tail into decay
        count, reach, further_up = 128, 7.0, spread
        middle -= 1j * jnp.angle(lambert) * jnp.minimum(spread, 1 / spread)
    else:  # the k-th derivative, a moment, draws on scores about k spreads up
        count, reach, further_up = 256, 8.0, 3 * spread
    step = (2 * reach + further_up) / count
    scores = middle[..., None] - reach + step * np.arange(count)
    return scores, step, log_peak


def _lambert_w(target: Array) -> Array:
    """Return the w with w exp(w) = `target`, for a real or complex target that is not negative."""

    def newton(_: int, w: Array) -> Array:
        """Return w after one of Newton's steps on w − target exp(−w)."""
        image = target * jnp.exp(-w)
        return image * (1 + w) / (1 + image)

    rough = jnp.log1p(target)
    first_guess = rough * (1 - jnp.log1p(rough) / (2 + rough))  # Winitzki's formula, within 2% on the real line
    return lax.fori_loop(0, 4, newton, first_guess)  # each step doubles the digits


def _turn(z: Array, share: Any) -> Any:
    """Return −i × share × the angle of z. A path of integration turned by this trades oscillation for decay."""
    return -1j * share * jnp.angle(z) if jnp.iscomplexobj(z) else 0.0


def _crowded_rule(knee: Array, end: Array) -> tuple[Array, Array]:
    """Return the nodes and weights (on a new last axis) of a trapezoidal rule from −∞ to `end`.

    The nodes are about evenly spaced above the `knee`, and thin out fast below it.
    """
    step = ((end - knee + _BELOW_KNEE) / _TAIL_NODES)[..., None]
    t = step * np.arange(_TAIL_NODES + 1) - _BELOW_KNEE
    return knee[..., None] + t - jnp.exp(-t), step * (1 + jnp.exp(-t))


@transform.register
@jax.checkpoint
def _pareto(law: Pareto, x: Array, origin: Any = 0.0) -> Transform:
    """Integrate the survival (for `held`) and the density (for `log`) over log u, where u = S/scale."""
    z = x * law.scale
    fixed_z, fixed_shape = lax.stop_gradient((z, law.shape))  # the nodes carry no derivative
    knee = -jnp.log(jnp.abs(fixed_z) + fixed_shape) - 1
    tail = _FADED / jnp.maximum(fixed_shape - 3, 1e-3)  # where even the second derivative has faded
    end_by_decay = jnp.log(1.5 * _FADED / jnp.abs(fixed_z))
    end_by_tail = jnp.log(jnp.expm1(2 * tail))
    end = jnp.minimum(jnp.minimum(end_by_decay, end_by_tail), _max_exponent() / 4)
    log_u, weights = _crowded_rule(knee, end)
    u = jnp.exp(log_u + jnp.expand_dims(_turn(fixed_z, 0.5), -1))

    terms = weights * u * jnp.exp(-z[..., None] * u - law.shape * jnp.log1p(u))
    held = law.scale * terms.sum(-1)
    # At x = 0 `held` is the mean, whose tail may reach beyond the nodes: add what the rule misses.
    mean_by_rule = law.scale * (weights * u * jnp.exp(-law.shape * jnp.log1p(u))).sum(-1)
    held += jnp.where(fixed_z == 0, law.mean - mean_by_rule, 0.0)

    near_zero = jnp.abs(x * held) < 0.5
    log_by_held = jnp.log1p(jnp.where(near_zero, -x * held, 0.0))
    log_by_density = jnp.log(law.shape * (terms / (1 + u)).sum(-1))
    return Transform(x * origin + jnp.where(near_zero, log_by_held, log_by_density), held)


def _weibull_nodes(x: Array, shape: Array, log_scale: Array, near_zero: Array) -> tuple[Array, Array]:
    """Return the nodes w and the weights (on a new last axis) for `_weibull`."""
    turn = _turn(x, jnp.minimum(shape, 1) / 2)
    log_size = jnp.log(jnp.abs(x)) + log_scale  # of x × scale, which may underflow
    peak = -shape * jnp.maximum(log_size - jnp.log(shape), 0.0)
    knee = jnp.maximum(-shape * jnp.logaddexp(0.0, log_size), peak - _FADED - 6 * jnp.sqrt(shape)) - 1
    end_by_density = jnp.log(1.5 * _FADED + 8 / shape)
    log_decay_rate = jnp.log(jnp.where(near_zero, 1.0, (x * jnp.exp(turn / shape)).real)) + log_scale
    end_by_decay = shape * (jnp.log(_FADED + shape + 9 * jnp.sqrt(shape)) - log_decay_rate)
    end = jnp.where(near_zero, end_by_density, jnp.minimum(end_by_density, end_by_decay))
    nodes, weights = _crowded_rule(knee, end)
    return nodes + jnp.expand_dims(turn, -1), weights


@transform.register
@jax.checkpoint
def _weibull(law: Weibull, x: Array, origin: Any = 0.0) -> Transform:
    """Integrate over w = log (S/scale)^shape, the logarithm of a standard exponential, by the trapezoidal rule."""
    in_means = x * law.mean
    near_zero = jnp.abs(lax.stop_gradient(in_means)) < 1
    log_scale = -law.log_mean_over_scale  # in units of the mean, as `values` are
    w, weights = _weibull_nodes(*lax.stop_gradient((in_means, law.shape, log_scale)), near_zero)
    log_values = w / law.shape + log_scale
    capped = jnp.where(log_values.real < _max_exponent(), log_values, _max_exponent())
    values = jnp.exp(capped)
    log_density = w - jnp.exp(w)

    exponents = log_density - in_means[..., None] * values
    top = lax.stop_gradient(exponents.real.max(-1))
    log = top + jnp.log((weights * jnp.exp(exponents - top[..., None])).sum(-1))

    spans = mean_decay(jnp.where(near_zero, in_means, 0.0)[..., None] * values, 0)
    # At x = 0 `held` is the mean, to which even the values beyond the cap add their whole size.
    density_times_value = jnp.exp(log_density + jnp.where((x == 0)[..., None], log_values, capped))
    held = law.mean * (weights * density_times_value * spans).sum(-1)
    return Transform(x * origin + log, _held_from_log(log, x, near_zero, held))


def terms_of(law: Any) -> int:
    """Return about how many times as long the transform of `law` takes as one in closed form."""
    if isinstance(law, LogNormal | Pareto | Weibull):
        return 32
    if isinstance(law, Atoms):
        return 1 + np.shape(law.values)[-1] // 4
    return 1


def lower_end(law: Continuous, deviations: float) -> Array:
    """Return a value that S falls below about as rarely as a normal law falls that many `deviations` below its mean."""
    match law:
        case Gamma():
            return law.mean * jnp.maximum(1 - deviations / jnp.sqrt(law.shape), 0.0)
        case LogNormal():
            centre, spread = law.normal()
            return jnp.exp(centre - deviations * spread)
    return jnp.asarray(support(law)[0], float)


ROUGH = (Deterministic, Atoms, Uniform)
"""The laws whose distribution functions have jumps or corners, which a numerical inversion rounds off."""


def partial_transform(law: Deterministic | Atoms | Uniform, x: Array, at: Array, fading: Any) -> Array:
    """Return E[exp(−x S − fading (at − S)); S <= at] for real scalars x, `at` and `fading`."""

    def exponent(value: Array) -> Array:
        return -x * value - fading * jnp.where(value <= at, at - value, 0.0)

    if isinstance(law, Uniform):
        capped = jnp.where(at < law.high, at, law.high)
        end = jnp.where(at < law.low, law.low, capped)
        length = end - law.low
        # The integrand is exponential in S. Integrate from the end where it is greatest, so that nothing overflows.
        falls = x >= fading
        decay_rate = jnp.where(falls, x - fading, fading - x)
        greatest = jnp.exp(exponent(jnp.where(falls, law.low, end)))
        return greatest * mean_decay(decay_rate * length, 0) * length / (law.high - law.low)
    if isinstance(law, Atoms):
        return law.expectation(jnp.exp(exponent(law.values)) * (law.values <= at))
    return jnp.exp(exponent(law.value)) * (law.value <= at)


def _max_exponent() -> float:
    """Return the greatest exponent to use: a product of three such powers of e is still finite."""
    return math.log(precision().max) / 3
