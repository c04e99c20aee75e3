"""A demand law on a lattice of equal steps up to the capacity, so that sums of demands are convolutions.

Whole demands already lie on one. A continuous law is put on two lattices, each keeping its mean, and their results are
extrapolated to a step of 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._numerics.divisors import whole_steps
from qjax._numerics.special import log, negligible, non_negative, off_zero, ratio
from qjax.dist import Atoms, Continuous, Deterministic, Discrete, Law
from qjax.dist.derived import masses_between
from qjax.models.fractional.inversion import common_step

_COARSE = 2 / 3  # the steps of the second lattice, as a share of the first's


class Lattice(NamedTuple):
    """A demand in whole steps."""

    pmf: Array  # the chance of each number of steps, and 0 beyond the capacity
    steps: Array  # how many steps the capacity holds
    step: Array  # the amount of one step
    smooth: Any  # whether each point stands for the half step on either side of it


class Lattices(NamedTuple):
    """One or two lattices, and how to combine the results that they give."""

    each: Lattice  # every field has a first axis that runs over the lattices
    share: Array  # the weight of the second lattice; below 0 it extrapolates
    fits: Array  # the chance that a demand fits alone
    turned_away: Array  # the chance that it does not

    def combine(self, values: Array) -> Array:
        """Return one result from non-negative `values` with axes (lattice, ...).

        Between two whole capacities it is linear. An extrapolation is geometric, so that it stays non-negative.
        """
        first, second = values[0], values[-1]
        growth = jnp.clip(ratio(second, first, 1.0), 1 / 8, 8)
        extrapolated = first * jnp.exp(self.share * log(growth))
        return jnp.where(self.share < 0, extrapolated, first + self.share * (second - first))


def _cell_means(function: Any, step: Array, length: int) -> Array:
    """Return the mean of `function` over [k step, (k + 1) step], for each k below `length`.

    The first interval gets more nodes, which crowd towards 0, where a density may be infinite.
    """
    few_nodes, few_weights = np.polynomial.legendre.leggauss(3)
    many_nodes, many_weights = np.polynomial.legendre.leggauss(24)
    in_first = ((many_nodes + 1) / 2) ** 4
    in_others = (np.arange(1, length)[:, None] + (few_nodes + 1) / 2).ravel()
    values = function(step * np.append(in_first, in_others))
    first_mean = (values[: len(in_first)] * 2 * many_weights * in_first**0.75).sum()
    other_means = (values[len(in_first) :].reshape(length - 1, -1) * few_weights / 2).sum(1)
    return jnp.append(first_mean, other_means)


def _spread(law: Continuous, capacity: Array, steps: Array, length: int) -> Lattice:
    """Return the law on `steps` steps, in an array of `length`. Each demand is shared by the two points around it."""
    step = capacity / (steps + 0.5)
    points = np.arange(length)
    if isinstance(law, Atoms):
        places = jnp.minimum(law.values / step, steps)
        below = jnp.floor(lax.stop_gradient(places))
        to_above = places - below
        offsets = points[:, None] - below  # (point, atom)
        shares = (offsets == 0) * (1 - to_above) + (offsets == 1) * to_above
        return Lattice(law.expectation(shares * (law.values <= capacity)), steps, step, smooth=True)
    pmf = masses_between(_cell_means(law.cdf, step, length), _cell_means(law.survival, step, length))
    return Lattice(jnp.where(points <= steps, non_negative(pmf), 0.0), steps, step, smooth=True)


def _whole(law: Discrete, capacity: Array, length: int, between: bool) -> Lattices:
    """Return a discrete law at the whole capacity below `capacity` and, if it may lie `between`, at the one above."""
    count = 2 if between else 1
    lower = jnp.minimum(jnp.floor(lax.stop_gradient(capacity)), length - count)
    steps = lower + np.arange(count)
    pmf = jnp.where(np.arange(length) <= steps[:, None], law.pmf(length), 0.0)
    share = capacity - lower

    def interpolated(ends: Array) -> Array:
        return ends[0] + share * (ends[-1] - ends[0])

    each = Lattice(pmf, steps, step=jnp.ones(count), smooth=jnp.zeros(count, bool))
    turned_away = law.tail(length)[steps.astype(jnp.int32)]
    return Lattices(each, off_zero(share), interpolated(pmf.sum(1)), interpolated(turned_away))


def _exact_if_possible(law: Atoms, capacity: Array, length: int, otherwise: Lattices) -> Lattices:
    """Return atoms on the lattice of their common step, if they have one and `length` such steps span the capacity."""
    common = common_step(law)
    step = jnp.where(common > 0, common, 1.0)
    if law.values.size == 1:  # a factor of 1, which gives the step the derivative of the one value
        step *= ratio(law.mean, lax.stop_gradient(law.mean), 1.0)
    steps = whole_steps(capacity, step)
    places = jnp.round(lax.stop_gradient(law.values / step))
    pmf = law.expectation((places == np.arange(length)[:, None]) & (places <= steps))
    twice = jax.tree.map(lambda x: jnp.stack([x, x]), Lattice(pmf, steps, step, smooth=False))
    exact = Lattices(twice, share=jnp.zeros(()), fits=pmf.sum(), turned_away=law.expectation(places > steps))
    possible = (common > 0) & (steps < length)
    return jax.tree.map(lambda own, other: jnp.where(possible, own, other), exact, otherwise)


def lattices(law: Law, capacity: Array, steps: int, between: bool) -> Lattices:
    """Return the law on at most `steps` steps. `between` says that the capacity of a discrete law may not be whole."""
    length = steps + 1
    if isinstance(law, Discrete):
        return _whole(law, capacity, length, between)
    if isinstance(law, Deterministic):
        law = Atoms.unchecked(values=law.value[None], weights=jnp.ones(1))
    assert isinstance(law, Continuous)
    fine, coarse = float(steps), float(round(_COARSE * steps))
    safe_capacity = jnp.where(capacity > 0, capacity, negligible())
    each = jax.vmap(lambda count: _spread(law, safe_capacity, count, length))(np.array([fine, coarse]))
    share = 1 / (1 - ((fine + 0.5) / (coarse + 0.5)) ** 2)  # errors go as the square of the step
    spread = Lattices(each, jnp.asarray(share, float), law.cdf(capacity), law.survival(capacity))
    return _exact_if_possible(law, capacity, length, spread) if isinstance(law, Atoms) else spread


def moments(given: Lattices) -> tuple[Array, Array]:
    """Return the mean and the mean square of a demand that fits alone."""
    pmf = given.each.pmf
    amounts = given.each.step[:, None] * np.arange(pmf.shape[1])

    def moment(order: int) -> Array:
        return given.combine(ratio((pmf * amounts**order).sum(1), pmf.sum(1)))

    return moment(1), moment(2)
