"""The first-come queue as a Markov chain on (customers, S). The mean holding time is the unit of time.

List the demands of the customers present and to come, oldest first. S of them fit together, so min(n, S) of n customers
are in service, and an arrival waits if n >= S. The one approximation is that S moves as a Markov chain.

The number of customers is the level of the chain, and S is its phase. A point is first tried in the smallest `Room`,
and says if it needs a larger one.
"""

import functools
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from qjax._declare import Attempt, Efforts, Field
from qjax._declare.results import result
from qjax._numerics import chains
from qjax._numerics.elimination import first_passage, sojourn
from qjax._numerics.partials import Moving, by_partials, together
from qjax._numerics.special import dot, off_zero, ratio
from qjax.dist import Atoms, Discrete, Law
from qjax.models.fractional.fitting import Fitting, Room, fitting
from qjax.models.fractional.methods import standardised
from qjax.models.fractional.rounding import lattices, moments

ROOMS = (
    Room(32, 32, 256, 1e-14),
    Room(64, 96, 768, 1e-14),
    Room(128, 256, 1536, 1e-14),
    Room(224, 512, 3072, 1e-12),
    Room(352, 1024, 4096, 1e-10),
    Room(512, 1280, 5120, 1e-4),
)
EFFORTS = Efforts(
    len(ROOMS),
    traced=(0, 2, 5),
    beyond=f"too many demands fit in the capacity. Their number must stay below {ROOMS[-1].counts:,} and within "
    f"{ROOMS[-1].phases} values, and a discrete law within {ROOMS[-1].steps:,} units. Use fractional.unlimited, a "
    "coarser unit, or a greater max_phases if one is given.",
    chosen_by="max_phases",
)
_MAX_ROUGHNESS = 3e-3  # the error left after extrapolation is about a tenth of the square of this
_ATOM_STEPS = 2048  # the fewest steps of a lattice for measured values


@result
class Queue(NamedTuple):
    """A first-come queue for one resource."""

    waiting: Annotated[Array, Field("chance that an accepted customer waits", probability=True)]
    mean_wait: Annotated[Array, Field("mean wait of the accepted customers, in mean holding times")]
    turned_away: Annotated[Array, Field("chance that a demand exceeds the capacity", probability=True)]
    mean_occupied: Annotated[Array, Field("mean amount occupied")]
    cdf: Annotated[Array | None, Field("chance that at most `at` is occupied; None without `at`", probability=True)]
    max_load: Annotated[Array, Field("the `load` from which on the queue grows without end")]
    stable: Annotated[Array, Field("whether `load` is below `max_load`")]


def _level(rates: tuple[Array, ...], n: Array) -> chains.Level:
    """Return the rates out of the states with n customers, each with axes (S before, S after).

    The chain is cut at the greatest S. An arrival there starts an excursion above it, which counts as one move within
    that level, to the phase in which it returns: `passage` has those chances.
    """
    load, values, moves, passage = rates
    top = values[-1]
    up = jnp.where(n < top, load * jnp.eye(len(values)), 0.0)
    within = jnp.where(n == top, load * passage, 0.0)
    in_service = jnp.minimum(n, values)
    return chains.Level(up, within, in_service[:, None] * moves)


def _stationary(load: Array, fit: Fitting, max_count: int) -> tuple[Array, Array]:
    """Return the stationary law, with axes (n, S), and the mean number in the queue.

    The law has rows for n = 0 .. max_count, and a last row for every n above the greatest S together.
    """
    s = fit.values
    top = jnp.where(load > 0, s[-1], 0).astype(jnp.int32)
    arrival_first = jnp.diag(load / (load + s))
    departure_first = (s / (load + s))[:, None] * fit.moves
    passage = first_passage(arrival_first, departure_first)
    likely_level = jnp.minimum(load, top).astype(jnp.int32)
    likely_state = likely_level * len(s) + fit.chances.argmax()
    chain = chains.Chain(_level, max_count + 1, len(s), moderate=True)
    law = chains.stationary(chain, (load, s, fit.moves, passage), top, likely_state)

    # Above the top the law is matrix-geometric, with R + R² + ... = load (diag(S) − load × passage)^−1.
    sum_of_powers = load * sojourn(load * passage, s - load).times
    above_top = dot(law[top], sum_of_powers)
    queued_above_top = (above_top * (top + 1 - s)).sum() + dot(above_top, sum_of_powers).sum()
    queue_lengths = jnp.maximum(np.arange(max_count + 1)[:, None] - s, 0)
    queued = (law * queue_lengths).sum() + queued_above_top
    total = 1 + above_top.sum()
    return jnp.vstack([law, above_top]) / total, queued / total


def _min_effort(mean: Array, deviation: Array) -> Array:
    """Return the index of the first of `ROOMS` that may hold S, the number of demands that fit together.

    `mean` and `deviation` estimate the mean and the standard deviation of S.
    """
    phases = np.array([room.phases for room in ROOMS], float)
    counts = np.array([room.counts for room in ROOMS], float)
    deviations_spanned = np.append(np.full(len(ROOMS) - 1, 11), 6)  # the last room may leave more out
    too_small = (phases < deviations_spanned * deviation) | (counts < mean + 4 * deviation)
    return too_small.sum()


def _demands(room: Room, between: bool, demand: Law, capacity: Array, at: Array | None) -> tuple[Fitting, Any]:
    """Return all that does not depend on the load.

    That is the `Fitting`, and a tuple of the chance that a demand fits alone, the chance that it does not, and the
    least effort worth trying. `between` says that the capacity may lie between whole units.
    """
    rounded = lattices(demand, capacity, room.steps, between)
    mean, mean_square = lax.stop_gradient(moments(rounded))
    # By renewal theory, S has about this mean and deviation. A lattice that is too coarse says nothing of the latter.
    count = ratio(lax.stop_gradient(capacity), mean)
    squared_cv = jnp.maximum(ratio(mean_square, mean**2) - 1, 0)
    deviation = jnp.sqrt(count * squared_cv) * (count < room.steps / 2)
    min_effort = _min_effort(count, deviation).astype(float)
    return fitting(rounded, room, at), (rounded.fits, rounded.turned_away, min_effort)


def _solve(room: Room, between: bool, load: Array, demand: Law, capacity: Array, at: Array | None) -> tuple[Any, ...]:
    """Return the fields of `Queue` up to `max_load`, and a vector of three floats that judge the `room`.

    They say whether it is too small, whether its lattice is too coarse, and the least effort worth trying.
    `between` says that the capacity may lie between whole units.
    """
    method = functools.partial(together, in_turn=room.phases > ROOMS[0].phases)
    of_demands = functools.partial(_demands, room, between)
    fit, (fits, turned_away, min_effort) = by_partials(of_demands, demand, capacity, at, method=method)
    fit = fit._replace(values=lax.stop_gradient(fit.values))
    takes_room = fit.mean_demand > 0
    too_small = fit.left_out > room.left_out
    accepted = load * fits
    below_limit = accepted < fit.max_load
    solved_load = jnp.where(below_limit & ~too_small, off_zero(accepted), 0.0)
    law, queued = _stationary(solved_load, fit, room.counts)
    up_to_top, above_top = law[:-1], law[-1]
    stable = below_limit & (above_top.sum() >= 0)  # round-off decides within about 1e-7 of the limit

    def outcome(value: Array, if_unstable: Any, if_nothing_is_held: float) -> Array:
        return jnp.where(takes_room, jnp.where(stable, value, if_unstable), if_nothing_is_held)

    cdf = None
    if fit.within is not None and at is not None:
        within_if_all_serve = fit.within[-1]
        if_stable = (up_to_top * fit.within).sum() + dot(above_top, within_if_all_serve)
        # In a queue that never empties, each value of S lasts in proportion to 1/S.
        if_saturated = fit.max_load * dot(fit.chances / fit.values, within_if_all_serve)
        cdf = jnp.where(at >= capacity, 1.0, outcome(if_stable, if_saturated, 1))
    must_wait = np.arange(len(law))[:, None] >= fit.values
    waiting = outcome((law * must_wait).sum(), 1.0, 0)
    mean_wait = outcome(ratio(queued, solved_load), jnp.inf, 0)
    mean_occupied = jnp.minimum(accepted, fit.max_load) * fit.mean_demand
    max_load = jnp.where(takes_room, ratio(fit.max_load, fits), jnp.inf)
    verdict = jnp.stack([too_small, fit.roughness > _MAX_ROUGHNESS, min_effort]).astype(float)
    return (waiting, mean_wait, turned_away, mean_occupied, cdf, max_load), verdict


def room_for(effort: int, demand: Law, units: int) -> Room:
    """Return the sizes of the arrays at an effort. `units` bounds the capacity, or is 0 if nothing does."""
    room = ROOMS[effort]
    if isinstance(demand, Discrete) and units:
        return room._replace(steps=units)
    if isinstance(demand, Atoms):
        return room._replace(steps=max(room.steps, _ATOM_STEPS))
    return room


def _partials_point_by_point(function: Any, moving: Moving, *args: Any) -> Any:
    """Return `function(*args)` and its Jacobian in the `moving` leaves. Under `vmap` it takes one point at a time."""
    return sequential_vmap(functools.partial(together, function, moving))(*args)


def attempt(effort: int, load: Array, demand: Law, capacity: Array, at: Any, units: int, whole: bool) -> Attempt[Queue]:
    """Return the queue as solved in the room of this effort, and the greater effort that it needs, or else 0.

    `units` bounds the capacity, or is 0 if nothing does. `whole` says that the capacity is a whole number.
    """
    room = room_for(effort, demand, units)
    solve = functools.partial(_solve, room, not whole)
    options: dict[str, Any] = {}
    if effort:  # in the larger rooms, points go one at a time to save memory
        options = {"quick": sequential_vmap(solve), "method": _partials_point_by_point}
    law, unit = standardised(demand)
    at_in_units = None if at is None else at / unit
    fields, (too_small, too_coarse, min_effort) = by_partials(solve, load, law, capacity / unit, at_in_units, **options)
    waiting, mean_wait, turned_away, occupied, cdf, max_load = fields
    found = Queue(waiting, mean_wait, turned_away, occupied * unit, cdf, max_load, stable=jnp.isfinite(mean_wait))

    too_few_steps = isinstance(demand, Discrete) & (capacity > room.steps)
    can_be_finer = (too_coarse > 0) & (effort + 1 < len(ROOMS))
    needs_more = (too_small > 0) | too_few_steps | can_be_finer
    next_effort = jnp.maximum(lax.stop_gradient(min_effort), effort + 1)
    return Attempt(found, jnp.where(needs_more, next_effort, 0).astype(jnp.int8))
