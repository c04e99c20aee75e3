"""The steps that improve a guess of the law of the chain with signals. `by_aggregation` repeats them.

A guess is held as `shapes`: the law of the occupied units within each level, by (level, units). The weights of the
levels follow from a birth-death balance. Two steps improve the shapes:

- `aggregate` lumps all levels together and solves for the law of the occupied units;
- `sweep` is a Jacobi sweep over the balance equations, with a correction through the same inverted matrices.

Both multiply the guess by positive factors, so small probabilities come out as accurate as large ones.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import softmax

from qjax._numerics.inverses import inverse, solve
from qjax._numerics.special import LOG_ZERO, dot, log, precision, ratio
from qjax.models.resource.chain import Events, adding
from qjax.models.resource.product_form import Cell

_STEP = 0.9  # of a full Jacobi step, which without signals would swing between the odd and the even levels
_MAX_MOMENTUM = 0.45  # approached at the high levels; among a few customers it would make the sweeps swing


class HoldingTables(NamedTuple):
    """A holding law w and its convolutions. Each level has an arbitrary scale, which cancels in the chances."""

    one: Array  # w[j] at (r, r + j)
    everyone: Array  # w^{*n}[r] at (n, r)
    others: Array  # n w^{*(n−1)}[r] at (n, r)
    drops: Array  # at (n, r): n times the chance that a signal drops its customer


def normalised(table: Array) -> Array:
    """Return `table` with each row divided by its sum. A row of zeros stays."""
    return table * ratio(1.0, table.sum(-1, keepdims=True))


def _convolution_powers(one: Array, within_capacity: Any, count: int) -> Array:
    """Return w^{*n} for n below `count`, by (n, units), each scaled to a sum of 1. `one` is `adding(w)`.

    The first 2√count rows are found one by one. Each further block of as many is one matrix product.
    """

    def repeat(start: Array, matrix: Array, length: int) -> Array:
        """Return start @ matrix^k for k from 0 to `length`, with normalised rows."""

        def multiply(rows: Array, _: None) -> tuple[Array, Array]:
            rows = dot(rows, matrix)
            rows *= lax.stop_gradient(ratio(1.0, rows.sum(-1, keepdims=True)))
            return rows, rows

        return jnp.concatenate([start[None], lax.scan(multiply, start, length=length)[1]])

    blocks = math.isqrt(count) // 2 + 1
    height = -(-count // blocks)
    first_rows = repeat(jnp.eye(1, len(one))[0], one, height)
    one_block = adding(first_rows[-1]) * within_capacity
    return repeat(first_rows[:-1], one_block, blocks - 1).reshape(-1, len(one))[:count]


def holding_tables(cell: Cell, events: Events, holding: Array) -> HoldingTables:
    """Return the tables of the law `holding`."""
    levels = np.arange(cell.max_servers + 1.0)
    within_capacity = cell.units <= cell.capacity
    one = adding(holding) * within_capacity
    powers = _convolution_powers(one, within_capacity, len(levels))
    one_fewer = jnp.roll(powers, 1, 0)
    scale_steps = lax.stop_gradient(dot(one_fewer, one.sum(1)))  # by which each power was divided, over the one before
    others = one_fewer * ratio(levels, scale_steps)[:, None]
    # A state whose weight is nearly out of range counts as impossible, so that dividing by it cannot overflow.
    everyone = jnp.where(powers > float(precision().tiny) ** 0.7, powers, 0.0)
    return HoldingTables(one, everyone, others, ratio(dot(others * events.too_large, one), everyone))


class Guess(NamedTuple):
    """A guess of the chain's law. `shapes` is by (level, units), and every other field is by level."""

    shapes: Array  # the law of the occupied units within each level
    weights: Array  # the chance of the level
    up: Array  # the mean rate to the level above
    down: Array  # the mean rate to the level below
    blocked: Array  # the chance that an arrival is turned away
    drops: Array  # the number of customers times the chance that a signal drops one


def balanced(events: Events, tables: HoldingTables, shapes: Array) -> Guess:
    """Return the guess with these `shapes` in which the flows between neighbouring levels balance."""
    up = events.arrival_rates * dot(shapes, events.admitted)
    drops = (shapes * tables.drops).sum(1)
    down = events.signal_rate * drops + np.arange(len(shapes))
    reached = up[:-1] > 0
    log_steps = jnp.where(reached, log(jnp.where(reached, up[:-1], 1.0)) - log(down[1:]), LOG_ZERO)
    weights = softmax(jnp.append(0.0, jnp.cumsum(log_steps)))
    blocked = jnp.where(events.arrival_rates > 0, dot(shapes, events.refused), 1.0)
    return Guess(shapes, weights, up, down, blocked, drops)


def departures(tables: HoldingTables, guess: Guess) -> Array:
    """Return the rate of services that end, by the units occupied (before, after)."""
    weighted = guess.weights[:, None] * tables.others
    return dot(ratio(guess.shapes, tables.everyone).T, weighted) * tables.one.T


class _System(NamedTuple):
    """A linear system on the occupied units. Its matrix is diag(`leaving`) less the jumps into the states `entered`."""

    leaving: Array
    entered: Array
    inverse: Array


def _solved(jumps: Array, system: _System, sources: Array) -> Array:
    """Return the vector x with x @ (the matrix of `system`) = sources."""
    return solve(lambda x: x * system.leaving - jnp.where(system.entered, dot(x, jumps), 0.0), system.inverse, sources)


class Lumped(NamedTuple):
    """Two linear systems on the occupied units r alone, which stand in for the whole chain when a guess is corrected.

    The first finds a factor for each r but one, where it is given. The second finds a tilt for each r: a factor that is
    linear in the level. Their unknowns are multiplied by `flows`, which makes both matrices diagonally dominant.
    """

    jumps: Array  # the chance that the next move changes r, by (before, after); only the derivatives read it
    for_factors: _System
    for_tilts: _System
    flows: Array  # proportional to the flow out of each r
    offsets: Array  # at (n, r): how far n lies above the mean level at this r, in standard deviations


def empty_lumped(levels: int, phases: int) -> Lumped:
    """Return a `Lumped` of zeros, with which a loop can start. `phases` counts the numbers of occupied units."""
    matrix, vector = jnp.zeros((phases, phases)), jnp.zeros(phases)
    system = _System(vector, jnp.zeros(phases, bool), matrix)
    return Lumped(matrix, system, system, vector, jnp.zeros((levels, phases)))


def _tilt_decay(events: Events, law: Array, arriving: Array, ending: Array) -> tuple[Array, Array]:
    """Return `Lumped.offsets`, and the flow with which a tilt of the levels at each r fades by itself.

    `law` has axes (level, units), and r counts the occupied units. A tilt is a factor that is linear in the level.
    `arriving` is the flow of arrivals at each r, and `ending` is what `departures` gives.
    """
    levels = np.arange(len(law), dtype=float)
    total, first, second = dot(levels ** np.arange(3)[:, None], law)
    mean = ratio(first, total)
    variance = ratio(second, total) - mean**2 + 0.25  # not 0, even where r fixes the level

    def squares(step: int) -> Array:
        """Return the terms of (x − (mean − step))² by (r after a move, power of x)."""
        return jnp.stack([(mean - step) ** 2, 2 * (step - mean), jnp.ones_like(mean)], 1)

    # The flow out of each r, weighted by the square of how far a move from the mean level ends from the mean level.
    leaving = 1 + events.signal_rate * events.too_large
    after_ending = events.signal_rate * dot(events.redraw, squares(0)) + leaving[:, None] * squares(-1)
    terms = arriving[:, None] * dot(events.admit, squares(1)) + dot(ending, after_ending)
    scatter = terms[:, 0] + mean * (terms[:, 1] + mean * terms[:, 2])
    return (levels[:, None] - mean) * lax.rsqrt(variance), scatter / (2 * variance)


def aggregate(events: Events, tables: HoldingTables, guess: Guess) -> tuple[Array, Lumped]:
    """Return shapes (level, units) under which the flows between the numbers of occupied units balance.

    The inverted linear systems that `sweep` uses again are returned too.
    """
    law = guess.weights[:, None] * guess.shapes
    arriving, ending = dot(events.arrival_rates, law), departures(tables, guess)
    # Scaled before its product: XLA's GPU compiler cannot tile a product that reads `ending` in its transposed layout.
    signalled = events.signal_rate * ending
    flows = arriving[:, None] * events.admit + dot(signalled, events.redraw) + (ending + signalled * events.too_large)
    outflow = flows.sum(1)
    diagonal = jnp.eye(len(flows), dtype=bool)
    jumps = jnp.where(diagonal, 0.0, ratio(flows, outflow[:, None]))
    moving = jumps.sum(1)
    # A slight leak keeps the first system regular even if the chain never returns to the pinned state.
    leaks = jnp.where(moving > 0, moving * float(precision().eps) ** 0.8, 1.0)
    pinned = jnp.arange(len(flows)) == jnp.argmax(jnp.where(events.admit.any(0), outflow, 0.0))
    offsets, decay = _tilt_decay(events, law, arriving, ending)

    def system(entered: Array, exits: Array) -> _System:
        inverted = inverse(jnp.where(entered, jumps, 0.0), exits + dot(jumps, 1.0 * ~entered))
        return _System(moving + exits, entered, inverted)

    for_factors = system(~pinned, leaks)
    for_tilts = system(jnp.ones_like(pinned), leaks + ratio(decay, outflow) + 1e-4)

    balanced_flows = _solved(jumps, for_factors, 1.0 * pinned)
    factors = ratio(balanced_flows * (outflow.sum() / balanced_flows.sum()), outflow, 1.0)
    return normalised(guess.shapes * factors), Lumped(jumps, for_factors, for_tilts, balanced_flows, offsets)


def _correction(lumped: Lumped, weights: Array, inflow: Array, outflow: Array, distance: Array) -> Array:
    """Return a factor for each (level, units) that mends the smooth errors, which a Jacobi sweep hardly reduces.

    `inflow` and `outflow` are by (level, units), for levels of weight 1.
    """
    excess = inflow - outflow
    outflow_by_units = dot(weights, outflow)
    imbalance = ratio(dot(weights, excess), outflow_by_units)
    tilted_imbalance = ratio(dot(weights, excess * lumped.offsets), outflow_by_units)
    jumps, for_factors = lumped.jumps, lumped.for_factors
    added_flows = _solved(jumps, for_factors, jnp.where(for_factors.entered, imbalance * lumped.flows, 0.0))
    tilted_flows = _solved(jumps, lumped.for_tilts, tilted_imbalance * lumped.flows)
    # The sweep has made the first step of each correction itself.
    shift = ratio(added_flows, lumped.flows) - added_flows.sum() / lumped.flows.sum() - _STEP * imbalance
    tilt = ratio(tilted_flows, lumped.flows) - _STEP * tilted_imbalance
    # Far from the product form the systems fit the chain badly, and a full correction would overshoot.
    change = (1 - distance / 2) * shift + 0.8 * (1 - distance) * tilt * lumped.offsets
    # This is 1 + change for a small change, and stays between 1/3 and 3 for a large one.
    change = jnp.clip(change, -1e6, 1e6)
    half = change / 2 * lax.rsqrt(1 + change**2)
    return (1 + half) / (1 - half)


def sweep(
    events: Events, tables: HoldingTables, lumped: Lumped, guess: Guess, previous: Array, distance: Array
) -> tuple[Array, Array, Array]:
    """Return the next shapes, the `previous` for the sweep after, and the share of customers that the tables missed.

    Shapes are by (level, units). `previous` are those before the last sweep, for the momentum. `distance`, from 0 to 1,
    is how far the guess has moved from the product form. The missed share is round-off, unless the convolutions have
    underflowed in states that matter.
    """
    shapes, levels = guess.shapes, np.arange(len(guess.shapes))
    picked = tables.others * dot(ratio(shapes, tables.everyone), tables.one.T)  # by the units that the others hold
    after_arrival = normalised(dot(shapes, events.admit))
    after_leaving = normalised(picked * (1 + events.signal_rate * events.too_large))
    # In balance, as much enters a level from below as leaves it downwards, and likewise above.
    inflow = (
        guess.down[:, None] * jnp.roll(after_arrival, 1, 0)
        + guess.up[:, None] * jnp.roll(after_leaving, -1, 0)
        + events.signal_rate * dot(picked, events.redraw)
    )
    rate_out = events.arrival_rates[:, None] * events.admitted + levels[:, None] * (1 + events.signal_rate)
    swept = _STEP * ratio(inflow, rate_out, shapes) + (1 - _STEP) * shapes
    # (1 + push) / (1 − push) is about (swept / previous)^momentum, but stays bounded.
    momentum = _MAX_MOMENTUM * levels / (levels + 10)
    push = momentum[:, None] * ratio(swept - previous, swept + previous)
    factors = _correction(lumped, guess.weights, inflow, shapes * rate_out, distance)
    missed = ratio(dot(guess.weights, jnp.abs(picked.sum(1) - levels)), dot(guess.weights, 1.0 * levels))
    return normalised(swept * (1 + push) / (1 - push) * factors), normalised(shapes * factors), missed
