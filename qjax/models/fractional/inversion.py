"""Sums of demands with no closed form, by inverting their Laplace transform.

The Bromwich integral is a damped Fourier series (Abate and Whitt, 1995), cut off by a smooth window. A narrower window
over the same terms gives the error, and the terms double until that is small. Nothing is discretised or truncated on
the axis of amounts, so a heavy tail costs nothing.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from qjax._backend.compiler import materialize
from qjax._backend.lanes import any_lane, lane_max
from qjax._numerics.divisors import whole_steps
from qjax._numerics.partials import by_partials
from qjax._numerics.special import non_negative, precision
from qjax.dist import Atoms, HyperExponential, LogNormal, Pareto, Weibull
from qjax.dist.laplace import transform
from qjax.models.fractional.series import Walk, walk_over
from qjax.models.fractional.sums import Tails

Inverted = LogNormal | HyperExponential | Pareto | Weibull | Atoms
"""The laws whose sums are found by inversion."""
NODES = 32  # terms of the series that are computed at once
_MIN_NODES = 128  # these resolve whatever lies as far from the amount as 0 does
_RUN_LENGTH = 64  # values of k that share one pass over the transform; a square

Compound = Callable[[Array], tuple[Array, Array]]
"""Describes some measures made from sums of demands X. It takes E exp(−sX) − 1 with axes (node, 1), and returns two
arrays with axes (node, measure): the transform of each measure, and its whole mass less that transform."""


def noise() -> float:
    """Return about the round-off of an inverted probability."""
    return float(precision().eps) ** 0.75


def common_step(law: Atoms) -> Array:
    """Return the greatest step of which every value is a multiple, or 0 if there is none above round-off."""
    values = lax.stop_gradient(jnp.where(law.weights > 0, law.values, 0.0))
    greatest = values.max()
    eps = precision().eps

    def above_round_off(remainders: Array) -> Array:
        return remainders > eps**0.5 * greatest

    def euclid_step(remainders: Array) -> Array:
        """Reduce every entry modulo the least of them."""
        place = jnp.where(above_round_off(remainders), remainders, jnp.inf).argmin()
        divisor = remainders[place]
        return jnp.abs(remainders - divisor * jnp.round(remainders / divisor)).at[place].set(divisor)

    rough_step = lax.while_loop(lambda remainders: above_round_off(remainders).sum() > 1, euclid_step, values).max()
    step = greatest / jnp.round(greatest / rough_step)  # sheds the round-off that the reductions gathered
    misses = jnp.abs(values - step * jnp.round(values / step))
    return jnp.where(jnp.all(misses <= 4 * eps * greatest), step, 0.0)


class _InversionPlan(NamedTuple):
    """How to invert at one amount."""

    x: Array  # the amount at which to invert
    nodes: Array  # how many terms to try first
    max_nodes: int
    exact: Any = False  # on a lattice: whether the nodes cover the period of the transform, so nothing is cut off
    step: Any = 1.0  # the step of that lattice


def _plan(law: Inverted, x: Array, min_count: Array, max_count: Array) -> _InversionPlan:
    """Return the plan for sums of `min_count` to `max_count` demands. Their finest feature is the spread of one sum."""
    if isinstance(law, Atoms):
        step = common_step(law)
        on_lattice = step > 0
        max_nodes = min(max(2**22 // law.values.shape[-1], 2**10), 2**17)
        unit = jnp.where(on_lattice, step, x)
        steps = whole_steps(x, unit) + 0.5  # half-way to the next point of the lattice, the cdf is the same
        exact = on_lattice & (2 * steps <= max_nodes)
        nodes = jnp.where(exact, 2 * steps, max_nodes)
        return _InversionPlan(jnp.where(on_lattice, steps * step, x), nodes, max_nodes, exact, unit)
    nearest_count = jnp.clip(x / law.mean, min_count, max_count)
    cv = 1 if isinstance(law, Pareto) else jnp.minimum(law.cv, 1)
    for_the_spread = 14 * jnp.sqrt(nearest_count) / cv
    for_the_distance = _MIN_NODES * x / jnp.abs(x - nearest_count * law.mean)  # a far peak needs no resolving
    return _InversionPlan(x, _MIN_NODES + jnp.minimum(for_the_spread, for_the_distance), max_nodes=2**19)


def _fourier_series(law: Inverted, plan: _InversionPlan, compound: Compound, measures: int, nodes: Array) -> Tails:
    """Return the tails, the density and the error at `plan.x` of each measure, from a series of `nodes` terms."""
    fixed_x = lax.stop_gradient(plan.x)
    damping = -0.2 * math.log(precision().eps)  # at a period of 4x, this balances aliasing against round-off

    def add_terms(group: Array, totals: Array) -> Array:
        """Add `NODES` terms to `totals`, whose axes are (wide or narrow window; cdf, survival or density; measure)."""
        j = group * NODES + jnp.arange(NODES) + 0.5
        s = (damping + 0.5j * math.pi * j) / fixed_x
        # This is exp(s x)/(2 x), with the whole turns of its phase taken out exactly.
        wave = jnp.exp(damping + 0.5j * math.pi * (j % 4) + s * (plan.x - fixed_x)) / (2 * fixed_x)
        transform_less_one = materialize(-s * transform(law, s).held)
        below, above = compound(transform_less_one[:, None])
        # Dividing by s integrates a density. On a lattice, this divisor sums the masses instead.
        summing = jnp.expm1(s * plan.step) * jnp.exp(-s * plan.step / 2) / plan.step if isinstance(law, Atoms) else s
        kernel = materialize(wave / jnp.where(plan.exact, summing, s))
        terms = (jnp.stack([below, above, below * s[:, None]]) * kernel[:, None]).real
        along_window = j / nodes / jnp.array([[1.0], [0.75]])
        tapers = jnp.where(along_window < 1, erfc(12 * (along_window - 0.58)) / 2, 0.0)
        windows = materialize(jnp.where(plan.exact, j < nodes, tapers))
        return totals + (windows[:, None, :, None] * terms).sum(2)

    groups = lane_max(jnp.ceil(nodes / NODES).astype(jnp.int32))
    wide, narrow = lax.fori_loop(jnp.int32(0), groups, add_terms, jnp.zeros((2, 3, measures)))
    cdf_gap, _, density_gap = lax.stop_gradient(jnp.abs(wide - narrow))
    # On a jump both windows give its middle, but their densities differ.
    error = jnp.maximum(cdf_gap, density_gap * fixed_x / nodes)
    cdf, survival, density = wide
    return Tails(cdf, survival, density, error)


def _invert(law: Inverted, x: Array, counts: tuple[Any, Any], compound: Compound) -> Tails:
    """Return, as vectors, the law at the scalar x of each measure that `compound` describes.

    `counts` are the least and the greatest number of demands whose sums matter in those measures.
    """
    positive = x > float(precision().tiny) ** 0.5 * law.mean
    x = jnp.where(positive, x, lax.stop_gradient(jnp.where(law.mean > 0, law.mean, 1.0)))
    if isinstance(law, Atoms):  # a staircase has no derivative in the places of its steps
        x = lax.stop_gradient(x)
        law = Atoms.unchecked(values=lax.stop_gradient(law.values), weights=law.weights)
    plan = _plan(law, x, *counts)
    planned_nodes = lax.stop_gradient(plan.nodes)
    # As s grows without end, the transform of a measure tends to its mass at 0.
    (at_zero,), (above_zero,) = compound(-law.survival(jnp.zeros((1, 1))))

    def too_rough(state: tuple[Array, Tails]) -> Array:
        nodes, found = state
        return (found.error.max() > 30 * noise()) & (nodes < plan.max_nodes)

    def double(state: tuple[Array, Tails]) -> tuple[Array, Tails]:
        nodes, _ = state
        nodes = jnp.where(too_rough(state), jnp.minimum(2 * nodes, plan.max_nodes), nodes)
        return nodes, _fourier_series(law, plan, compound, at_zero.size, nodes)

    zeros = jnp.zeros(at_zero.size)
    start = jnp.minimum(planned_nodes, plan.max_nodes) / 2, Tails(zeros, zeros, zeros, error=zeros + 1)
    _, found = lax.while_loop(lambda state: any_lane(too_rough(state)), double, start)

    mass = at_zero + above_zero
    lower_is_smaller = found.cdf < found.survival
    cdf = jnp.where(lower_is_smaller, found.cdf, mass - found.survival)
    survival = jnp.where(lower_is_smaller, mass - found.cdf, found.survival)
    error = jnp.where(planned_nodes > plan.max_nodes, jnp.inf, found.error)
    return Tails(
        cdf=jnp.where(positive, cdf, at_zero),
        survival=jnp.where(positive, survival, above_zero),
        density=jnp.where(positive & (not isinstance(law, Atoms)), found.density, 0.0),
        error=jnp.where(positive, error, 0.0),
    )


def occupation(load: Array, law: Inverted, x: Array) -> Tails:
    """Return the law at x of the occupied amount without a limit (Theorems 3 and 4).

    The terms for no customer and for one hold the sharpest features, so they are added exactly and not inverted.
    """
    none_present = jnp.exp(-load)
    one_present = load * none_present

    def two_or_more(less_one: Array) -> tuple[Array, Array]:
        light = jnp.where(load < 1, load, 0.0) * (1 + less_one)
        at_light_load = none_present * (jnp.expm1(light) - light)
        at_heavy_load = jnp.exp(load * less_one) - none_present - one_present * (1 + less_one)
        mass_less_transform = one_present * less_one - jnp.expm1(load * less_one)
        return materialize((jnp.where(load < 1, at_light_load, at_heavy_load), mass_less_transform))

    spread = 8 * jnp.sqrt(lax.stop_gradient(load)) + 8
    several = _invert(law, x, (jnp.maximum(load - spread, 1), load + spread), two_or_more)
    cdf, density = jax.jvp(law.cdf, (x,), (jnp.ones_like(x),))
    return Tails(
        cdf=none_present + one_present * cdf + several.cdf[0],
        survival=one_present * law.survival(x) + several.survival[0],
        density=non_negative(one_present * density + several.density[0]),
        error=several.error[0],
    )


def _run_of_sums(first: Array, law: Inverted, x: Array) -> Tails:
    """Return, as vectors, the law of R_k at x for `_RUN_LENGTH` values of k from `first` on.

    The transform of R_k is a k-th power. With k = coarse + fine, each is the product of two from short tables.
    """
    side = math.isqrt(_RUN_LENGTH)
    exponents = jnp.concatenate([first + side * jnp.arange(side), jnp.arange(side)])

    def powers_of(less_one: Array) -> tuple[Array, Array]:
        logs = materialize(jnp.log1p(jnp.where(less_one == -1, precision().eps - 1, less_one)))
        powers, complements = materialize((jnp.exp(exponents * logs), -jnp.expm1(exponents * logs)))
        coarse = powers[:, :side, None]
        products = coarse * powers[:, None, side:]
        one_less_products = complements[:, :side, None] + coarse * complements[:, None, side:]
        return products.reshape(-1, _RUN_LENGTH), one_less_products.reshape(-1, _RUN_LENGTH)

    return _invert(law, x, (first, first + (_RUN_LENGTH - 1)), powers_of)


def walk(law: Inverted, amounts: Array) -> Walk:
    """Return the walk through the laws of the sums of 1, 2, ... demands. It inverts `_RUN_LENGTH` sums at a time.

    `amounts` (2,) holds `at` and the capacity.
    """

    def run_from(first: Array) -> Tails:
        return jax.vmap(lambda x: by_partials(_run_of_sums, lax.stop_gradient(first), law, x))(amounts)

    zeros = jnp.zeros((2, _RUN_LENGTH))
    one_demand = Tails(law.cdf(amounts), law.survival(amounts), zeros[:, 0], zeros[:, 0])

    def sum_of(k: Array, run: Tails) -> tuple[Tails, Tails]:
        """`run` holds the current run, with axes (amount, k). The first run starts at k = 2."""
        place = (k.astype(jnp.int32) - 2) % _RUN_LENGTH
        run = lax.cond(place == 0, lambda: run_from(k), lambda: run)
        return run, jax.tree.map(lambda exact, found: jnp.where(k == 1, exact, found[:, place]), one_demand, run)

    return walk_over(sum_of, Tails(zeros, zeros, zeros, zeros), noise())
