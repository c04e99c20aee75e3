"""The chain with signals, solved to about 1% by iteration, in a few dozen matrix products.

The iteration starts from the product form. A cycle is one aggregation and up to ten sweeps, which are both in
`cycles`. It ends when the estimated error is small, in the rare states that block and drop too. Derivatives pass
through the steps that ran: forwards in a few numbers, which stores no step, and otherwise backwards.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.lanes import any_lane
from qjax._numerics.partials import by_partials, together
from qjax._numerics.special import dot, negligible, off_zero, ratio
from qjax.models.resource import cycles
from qjax.models.resource.chain import Events, SignalsChain, corrected_holding, events_of, results
from qjax.models.resource.cycles import Guess, HoldingTables, Lumped
from qjax.models.resource.product_form import Cell
from qjax.models.resource.solvers import Traffic

_MAX_CYCLES = 48  # for each of the two holding laws
_SWEEPS_PER_CYCLE = 10
_SWEEPS_IN_FIRST_CYCLE = 6  # fewer, since its linear systems were made from a poor guess
_TOLERANCES = 0.25, 0.06  # of `_error_estimate`, with the first holding law and with the corrected one
# The factors on those where every arrival is blocked. In such an overload, a state that the product form makes rare
# may hold much of the true law, and it grows for many sweeps before the estimate can see it.
_OVERLOAD_FACTORS = 1e-6, 1e-3


class Iterated(NamedTuple):
    """The results of the iteration."""

    result: SignalsChain
    converged: Array


def numbers_held(levels: int, phases: int) -> int:
    """Return about how many numbers a solution holds at once. The phases are the numbers of occupied units."""
    return (20 * levels + 10 * phases) * phases


def operations(levels: int, phases: int) -> float:
    """Return about the work of a solution, in the unit of `chains.operations`."""
    return (3 * levels + phases) * phases**2 + 200 * (levels + phases) * phases


class _Iterate(NamedTuple):
    """What one step of the iteration hands to the next."""

    shapes: Array  # the law of the occupied units within each level, by (level, units)
    moved: Array  # the sum of the relative changes so far, up to 1


class _Progress(NamedTuple):
    """An iteration that fades out instead of stopping, so that its result is smooth in the model's arguments.

    The result is a weighted mean of the iterates. One whose estimated error is within the tolerance takes all the
    weight that remains, and one that is just beyond it takes a part.
    """

    guess: Guess
    moved: Array
    settled: _Iterate  # the weighted sum of the iterates so far
    remaining: Array  # the weight that is left for later iterates; the iteration ends when it is 0
    sweeps: Array


def _error_estimate(old: Guess, new: Guess, moved: Array, sweeps: Array) -> tuple[Array, Array]:
    """Return a pessimistic estimate of the relative error after a sweep from `old` to `new`, and the new `moved`.

    It watches the customers, the occupied units, the blocked arrivals and the drops at each level. The constants were
    fitted on random cells, where the true error was about a tenth of the estimate.
    """
    levels = np.arange(len(old.weights), dtype=float)
    units = np.arange(old.shapes.shape[1], dtype=float)

    def watched(guess: Guess) -> Array:
        return guess.weights * jnp.stack([levels, dot(guess.shapes, units), guess.blocked, guess.drops])

    before, after = watched(old), watched(new)
    # Flows of negligible weight exist only while a rate of 0 is differentiated, and must not prolong the iteration.
    totals = (before + after).sum(1) / 2 + negligible() ** 0.87
    net_change = ratio(jnp.abs((after - before).sum(1)), totals)
    gross_change = ratio(jnp.abs(after - before).sum(1), totals)
    # A sweep moves one customer, so a change goes on for longer where there are many, or if it has lasted long.
    duration = 8 + ratio(dot(after, levels), totals) / 20 + sweeps
    # The further the law is from the product form, the slower its last errors fade.
    moved = jnp.minimum(moved + gross_change.max(), 1.0)
    return ((net_change + gross_change / 5) * duration).max() * (1 + 30 * moved**2), moved


Step = Callable[[Any], Any]
Loop = Callable[[Step, int, Any, Callable[[Any], Array]], Any]


def _loop_with_exit(step: Step, max_steps: int, start: Any, wanted: Callable[[Any], Array]) -> Any:
    """Apply `step` while `wanted` holds in any lane, up to `max_steps` times. It has no reverse mode."""

    def unfinished(counted: tuple[Array, Any]) -> Array:
        return (counted[0] < max_steps) & any_lane(wanted(counted[1]))

    return lax.while_loop(unfinished, lambda counted: (counted[0] + 1, step(counted[1])), (jnp.int32(0), start))[1]


def _loop_with_skips(step: Step, max_steps: int, start: Any, wanted: Callable[[Any], Array]) -> Any:
    """Return what `_loop_with_exit` does, by a loop that skips its last steps and so has a reverse mode."""

    def step_if_wanted(state: Any, _: None) -> tuple[Any, None]:
        return lax.cond(any_lane(wanted(state)), step, lambda same: same, state), None

    return lax.scan(jax.checkpoint(step_if_wanted, prevent_cse=False), start, length=max_steps)[0]


def _iterate(
    events: Events, tables: HoldingTables, first_lumped: Lumped, start: _Iterate, tolerance: Array, *, loop: Loop
) -> tuple[_Iterate, Array]:
    """Return the iterate within `tolerance`, and the weight of the last one if that was not reached."""

    def cycle(progress: _Progress) -> _Progress:
        def aggregate() -> tuple[Guess, Lumped]:
            shapes, lumped = cycles.aggregate(events, tables, progress.guess)
            return cycles.balanced(events, tables, shapes), lumped

        is_first = progress.sweeps == 0
        guess, lumped = lax.cond(is_first, lambda: (progress.guess, first_lumped), aggregate)

        def sweep(state: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
            progress, previous = state
            shapes, previous, missed = cycles.sweep(events, tables, lumped, progress.guess, previous, progress.moved)
            guess = cycles.balanced(events, tables, shapes)
            error, moved = _error_estimate(progress.guess, guess, progress.moved, progress.sweeps)
            excess = jnp.clip(2 * ((error + 100 * missed) / tolerance - 1), 0.0, 1.0)
            remaining = progress.remaining * excess**2 * (3 - 2 * excess)
            settled = _add(progress.settled, progress.remaining - remaining, _Iterate(shapes, moved))
            return _Progress(guess, moved, settled, remaining, progress.sweeps + 1), previous

        def wanted(state: tuple[_Progress, Array]) -> Array:
            progress, _ = state
            return (progress.remaining > 0) & ~(is_first & (progress.sweeps >= _SWEEPS_IN_FIRST_CYCLE))

        return loop(sweep, _SWEEPS_PER_CYCLE, (progress._replace(guess=guess), guess.shapes), wanted)[0]

    first = _Progress(
        guess=cycles.balanced(events, tables, start.shapes),
        moved=start.moved,
        settled=jax.tree.map(jnp.zeros_like, start),
        remaining=jnp.ones(()),
        sweeps=jnp.zeros(()),
    )
    last = loop(cycle, _MAX_CYCLES, first, lambda progress: progress.remaining > 0)
    return _add(last.settled, last.remaining, _Iterate(last.guess.shapes, last.moved)), last.remaining


def _blocking(guess: Guess, load: Array) -> Array:
    """Return the chance that an arrival is turned away under `guess`, whose level 0 is left at rate 1."""
    weights = guess.weights * jnp.where(np.arange(len(guess.weights)) == 0, 1.0, load)
    return ratio(dot(weights, guess.blocked), weights.sum())


def _add(total: _Iterate, weight: Array, iterate: _Iterate) -> _Iterate:
    """Return total + weight × iterate."""
    return _Iterate(total.shapes + weight * iterate.shapes, total.moved + weight * iterate.moved)


def _solve(cell: Cell, traffic: Traffic, guard: Any, loop: Loop) -> tuple[SignalsChain, Array]:
    """Return the results of the chain, and a weight that is near 0 if the iteration reached its tolerance."""
    events = events_of(cell, traffic._replace(load=off_zero(traffic.load)), guard)
    shape = cell.max_servers + 1, cell.max_capacity + 1

    def start_from_product_form(tables: HoldingTables) -> tuple[_Iterate, Lumped]:
        guess = cycles.balanced(events, tables, cycles.normalised(tables.everyone))
        shapes, lumped = cycles.aggregate(events, tables, guess)
        return _Iterate(shapes, moved=jnp.zeros(())), lumped

    def solve_and_correct(carry: tuple[Array, _Iterate, Lumped], options: tuple[Array, ...]) -> tuple[Any, Any]:
        """Solve the chain with one holding law. This is a loop's body so that it is compiled once for both laws."""
        holding, iterate, lumped = carry
        is_first, tolerance, overload_factor = options
        tables = cycles.holding_tables(cell, events, holding)
        iterate, lumped = lax.cond(is_first, start_from_product_form, lambda _: (iterate, lumped), tables)
        tolerance *= overload_factor ** (_blocking(cycles.balanced(events, tables, iterate.shapes), traffic.load) ** 3)
        iterate, unsettled = _iterate(events, tables, lumped, iterate, tolerance, loop=loop)
        guess = cycles.balanced(events, tables, iterate.shapes)

        def correct() -> Array:
            law = guess.weights[:, None] * guess.shapes
            return corrected_holding(events, holding, law, cycles.departures(tables, guess))

        next_holding = lax.cond(is_first, correct, lambda: holding)
        return (next_holding, iterate, lumped), (guess.weights, guess.drops, unsettled)

    start = events.mixture, _Iterate(jnp.zeros(shape), jnp.zeros(())), cycles.empty_lumped(*shape)
    options = jnp.array([True, False]), jnp.array(_TOLERANCES), jnp.array(_OVERLOAD_FACTORS)
    (_, iterate, _), (weights, drops, unsettled) = lax.scan(solve_and_correct, start, options)
    weights, drops = weights[-1], drops[-1]
    dropped = ratio(dot(weights, drops), dot(weights, np.arange(len(weights), dtype=float)))
    found = results(cell, traffic, events, weights[:, None] * iterate.shapes, dropped)
    return found, unsettled.max()  # the second law is made from the first solution


def solve(system_of: Callable[..., tuple[Cell, Traffic, Any]], *numbers: Any) -> Iterated:
    """Return the results of the chain at whole sizes, and whether the iteration reached its tolerance.

    `system_of(*numbers)` returns the cell, its traffic, and the units that an arrival must leave free. It must close
    over nothing traced. Derivatives are taken in `numbers`, which are far fewer than the entries of a demand's table.
    """

    def solved(loop: Loop, *numbers: Any) -> tuple[SignalsChain, Array]:
        return _solve(*system_of(*numbers), loop)

    found, unsettled = by_partials(
        functools.partial(solved, _loop_with_exit),
        *numbers,
        method=functools.partial(together, in_turn=True),
        reversible=functools.partial(solved, _loop_with_skips),
    )
    return Iterated(found, unsettled < 0.5)
