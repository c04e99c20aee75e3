"""The least amount that the occupied resources exceed with at most a given chance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax._numerics.roots import implicit_root, search_root, without_derivatives
from qjax._numerics.special import log, precision
from qjax.dist import Atoms, Deterministic, Discrete, Law
from qjax.models.fractional.inversion import Inverted, common_step, noise
from qjax.models.fractional.methods import occupation
from qjax.models.fractional.sums import Tails

_MAX_PROBES = 200
_RISK_ERROR = 1e-2  # an answer stands if the error of its survival is at most this share of the risk


def _is_decisive(found: Tails, risk: Array) -> Array:
    """Return whether the survival is known well enough to be compared with the risk."""
    return found.error <= jnp.maximum(jnp.abs(found.survival - risk), _RISK_ERROR * risk)


class _StepBracket(NamedTuple):
    too_few: Array  # the most steps that are known to miss the risk
    enough: Array  # the fewest that are known to meet it; infinite at first
    in_doubt: Array  # whether some comparison was within the error of the survival
    probes: Array


def _min_steps(load: Array, law: Law, risk: Array, step: Array) -> Array:
    """Return the least number of steps that meets the risk, by doubling from the mean and then bisection."""

    def next_count(bracket: _StepBracket) -> Array:
        doubled = jnp.maximum(2 * bracket.too_few + 1, jnp.ceil(load * law.mean / step))
        return jnp.where(jnp.isinf(bracket.enough), doubled, (bracket.too_few + bracket.enough) // 2)

    def searching(bracket: _StepBracket) -> Array:
        count = next_count(bracket)
        return (bracket.too_few < count) & (count < bracket.enough) & (bracket.probes < _MAX_PROBES)

    def probe(bracket: _StepBracket) -> _StepBracket:
        count = next_count(bracket)
        found = occupation(load, law, count * step)
        met = ~(found.survival > risk * (1 + 8 * precision().eps))
        return _StepBracket(
            too_few=jnp.where(met, bracket.too_few, count),
            enough=jnp.where(met, count, bracket.enough),
            in_doubt=bracket.in_doubt | ~_is_decisive(found, risk),
            probes=bracket.probes + 1,
        )

    start = _StepBracket(-jnp.ones(()), jnp.full((), jnp.inf, float), jnp.array(False), jnp.int32(0))
    last = lax.while_loop(searching, probe, start)
    # Near a jump the inversion of atoms blurs the survival, but not where the jump is.
    in_doubt = last.in_doubt & (not isinstance(law, Atoms))
    return jnp.where(in_doubt | jnp.isinf(last.enough), jnp.nan, last.enough)


def _smooth_quantile(load: Array, law: Law, risk: Array) -> Array:
    """Return the amount whose survival equals the risk, by Newton's steps on the logarithms of both.

    The risk must be below the chance that anything is occupied.
    """
    tiny = float(precision().tiny)

    def gap(survival: Array) -> Array:
        return log(risk) - log(jnp.maximum(survival, tiny))

    def residual(log_amount: Array) -> tuple[Array, Array]:
        amount = jnp.exp(log_amount)
        found = occupation(load, law, amount)
        derivative = amount * found.density / found.survival
        return jnp.where(_is_decisive(found, risk), gap(found.survival), jnp.nan), derivative

    def search() -> Array:
        guess = jnp.log(law.mean * (load + (1 + jnp.sqrt(load)) * jnp.sqrt(-jnp.log(risk))))
        low = jnp.log(law.mean) + 0.5 * jnp.log(tiny)
        high = jnp.minimum(jnp.log(load * law.mean) - jnp.log(risk), -0.5 * jnp.log(tiny))  # by Markov's inequality
        tolerance = float(precision().eps) ** 0.6
        if isinstance(law, Inverted):  # the root moves by this much with the round-off of the inversion
            tolerance += noise() * jnp.minimum(load, 1) / (10 * risk * (1 + jnp.sqrt(load)))
        found = search_root(residual, jnp.minimum(guess, high), low, high, rtol=0.0, atol=tolerance)
        return jnp.where(found.converged, jnp.exp(found.value), jnp.nan)

    return implicit_root(lambda amount: gap(occupation(load, law, amount).survival), without_derivatives(search))


def _step_of(law: Discrete | Deterministic | Atoms) -> Array:
    """Return the step of which the occupied amount is a multiple. Atoms with no common step get a fine one."""
    if isinstance(law, Deterministic):
        return law.value
    if isinstance(law, Atoms):
        common = common_step(law)
        fine = lax.stop_gradient(jnp.where(law.mean > 0, law.mean, 1.0)) * 2.0**-16
        return jnp.where(common > 0, common, fine)
    return jnp.ones(())


def quantile(load: Array, law: Law, risk: Array) -> Array:
    """Return the least x >= 0 with P(R > x) <= risk, or NaN if the survival is not known finely enough to tell."""
    below_round_off = isinstance(law, Inverted) and risk < float(precision().eps) ** 0.6 * jnp.minimum(load, 1)
    risk = jnp.where(below_round_off, 1.0, risk)
    if isinstance(law, Discrete | Deterministic | Atoms):
        step = _step_of(law)
        amount = step * without_derivatives(_min_steps, load, law, risk, step)
    else:
        needs_any = -jnp.expm1(-load) > risk
        safe_load = jnp.where(needs_any, load, 1.0)
        safe_risk = jnp.where(needs_any, risk, 0.5)
        amount = jnp.where(needs_any, _smooth_quantile(safe_load, law, safe_risk), 0.0)
    return jnp.where(below_round_off, jnp.nan, amount)
