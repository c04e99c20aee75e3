"""The least amount that the occupied resources exceed with at most a given chance."""

import jax.numpy as jnp
from jax import Array, lax

from qjax._numerics.roots import implicit_root, search_root, without_derivatives
from qjax._numerics.special import log, precision
from qjax.dist import Atoms, Deterministic, Discrete, Law
from qjax.models.fractional.inversion import Inverted, common_step, noise
from qjax.models.fractional.methods import occupation
from qjax.models.fractional.sums import Tails

_MOST_PROBES = 200
_RISK_ERROR = 1e-2  # an answer stands if the error of its survival is at most this share of the risk


def _sure(found: Tails, risk: Array) -> Array:
    """Whether the survival is known well enough to be compared with the risk."""
    return found.error <= jnp.maximum(jnp.abs(found.survival - risk), _RISK_ERROR * risk)


def _least_steps(load: Array, law: Law, risk: Array, step: Array) -> Array:
    """The least number of steps that meets the risk, by doubling from the mean and then bisection."""

    def middle(low: Array, high: Array) -> Array:
        return jnp.where(jnp.isinf(high), jnp.maximum(2 * low + 1, jnp.ceil(load * law.mean / step)), (low + high) // 2)

    def searching(state: tuple[Array, Array, Array, Array]) -> Array:
        low, high, _, probes = state
        return (low < middle(low, high)) & (middle(low, high) < high) & (probes < _MOST_PROBES)

    def probe(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        low, high, doubt, probes = state
        found = occupation(load, law, (count := middle(low, high)) * step)
        met = ~(found.survival > risk * (1 + 8 * precision().eps))
        doubt |= ~_sure(found, risk)
        return jnp.where(met, low, count), jnp.where(met, count, high), doubt, probes + 1

    start = -jnp.ones(()), jnp.full((), jnp.inf, float), jnp.array(False), jnp.int32(0)
    _, high, doubt, _ = lax.while_loop(searching, probe, start)
    # Near a jump the inversion of atoms blurs the survival, but not where the jump is.
    return jnp.where((doubt & (not isinstance(law, Atoms))) | jnp.isinf(high), jnp.nan, high)


def _smooth(load: Array, law: Law, risk: Array) -> Array:
    """The root by Newton's steps between logarithms, for a risk below the chance that anything is occupied."""
    tiny = float(precision().tiny)

    def gap(survival: Array) -> Array:
        return log(risk) - log(jnp.maximum(survival, tiny))

    def residual(log_amount: Array) -> tuple[Array, Array]:
        found = occupation(load, law, amount := jnp.exp(log_amount))
        return jnp.where(_sure(found, risk), gap(found.survival), jnp.nan), amount * found.density / found.survival

    def search() -> Array:
        start = jnp.log(law.mean * (load + (1 + jnp.sqrt(load)) * jnp.sqrt(-jnp.log(risk))))
        markov = jnp.minimum(jnp.log(load * law.mean) - jnp.log(risk), -0.5 * jnp.log(tiny))
        least = jnp.log(law.mean) + 0.5 * jnp.log(tiny)
        blur = noise() * jnp.minimum(load, 1) / (10 * risk * (1 + jnp.sqrt(load))) if isinstance(law, Inverted) else 0.0
        tolerance = float(precision().eps) ** 0.6 + blur
        found = search_root(residual, jnp.minimum(start, markov), least, markov, rtol=0.0, atol=tolerance)
        return jnp.where(found.converged, jnp.exp(found.value), jnp.nan)

    return implicit_root(lambda amount: gap(occupation(load, law, amount).survival), without_derivatives(search))


def quantile(load: Array, law: Law, risk: Array) -> Array:
    """The least x >= 0 with P(R > x) <= risk, or NaN if the survival cannot be computed finely enough to tell."""
    drowned = isinstance(law, Inverted) and risk < float(precision().eps) ** 0.6 * jnp.minimum(load, 1)
    risk = jnp.where(drowned, 1.0, risk)
    if isinstance(law, Discrete | Deterministic | Atoms):
        step = law.value if isinstance(law, Deterministic) else jnp.ones(())
        if isinstance(law, Atoms):
            step = common_step(law)
            step = jnp.where(step > 0, step, lax.stop_gradient(jnp.where(law.mean > 0, law.mean, 1.0)) * 2.0**-16)
        amount = step * without_derivatives(_least_steps, load, law, risk, step)
    else:
        needed = -jnp.expm1(-load) > risk
        amount = jnp.where(needed, _smooth(jnp.where(needed, load, 1.0), law, jnp.where(needed, risk, 0.5)), 0.0)
    return jnp.where(drowned, jnp.nan, amount)
