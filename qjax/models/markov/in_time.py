"""A Markov chain before it settles: its law at a given time, and where and when it ends."""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array

from qjax._declare import Attempt, Efforts, Field, Number, result
from qjax._engine import model
from qjax._numerics.elimination import sojourn
from qjax._numerics.uniformisation import evolve_dense
from qjax.models.markov.arguments import RATES, RatesInTime, StateLaw


@result
class Transient(NamedTuple):
    """A chain at a given time."""

    distribution: Annotated[Array, Field("chance of each state at that time", ("state",), probability=True)]
    average: Annotated[Array, Field("mean share of the time until then in each state", ("state",), probability=True)]


@model(
    "markov.transient",
    rates=RatesInTime(RATES.doc, axes=RATES.axes),
    start=StateLaw("chance of each state at time 0", axes=("from",)),
    at=Number("the time"),
    example={"rates": [[0.0, 2.0, 1.0], [1.0, 0.0, 3.0], [0.5, 4.0, 0.0]], "start": [0.7, 0.2, 0.1], "at": 0.4},
    source="Uniformisation over a short time, followed by repeated squaring.",
    footprint=lambda lengths: 8 * lengths["to"] ** 2,
    operations=lambda lengths: 2 * lengths["to"] ** 3,
    efforts=Efforts(
        beyond="`at` is over 1e37 times the shortest stay in a state, and the chain has not settled by then"
    ),
)
def transient(rates: Array, start: Array, at: Array, *, effort: int) -> Attempt[Transient]:
    """The law of any finite chain at time `at`, and its average until then, in O(states³ × log(rates × at)).

    `rates` may be a generator. The rarest state keeps its relative accuracy, however stiff the rates are.
    """
    found = evolve_dense(rates, start, at)
    return Attempt(Transient(found.end, found.average), ~found.complete)


@result
class Absorption(NamedTuple):
    """Where and when a chain ends."""

    chance: Annotated[
        Array, Field("chance of ending in each state that cannot be left", ("from", "to"), probability=True)
    ]
    mean_time: Annotated[Array, Field("mean time until the chain is in such a state", ("from",))]


@model(
    "markov.absorption",
    rates=RATES,
    example={"rates": [[0.0, 2.0, 1.0, 0.0], [1.0, 0.0, 0.5, 3.0], [0.0, 0.0, 0.0, 0.0], [0.0, 0.0, 0.0, 0.0]]},
    source="State reduction, as in markov.stationary.",
    footprint=lambda lengths: 6 * lengths["to"] ** 2,
    operations=lambda lengths: lengths["to"] ** 3,
    efforts=Efforts(beyond="a mean time is beyond the floating-point range"),
)
def absorption(rates: Array, *, effort: int) -> Attempt[Absorption]:
    """The chance that a chain ends in each state that it cannot leave, and the mean time until then, in O(states³).

    `chance[i, j]` is 0 where state j can be left. From a state that may lead to a closed class of several states, the
    chances sum to less than 1 and `mean_time` is infinite. For a chain in discrete time, `mean_time` counts steps.
    """
    absorbing = rates.sum(1) == 0
    # `sojourn` gives one state of each closed class an exit at rate 1, so the mean time that is spent in that state
    # is the chance of ending in its class.
    times, closed = sojourn(jnp.where(absorbing[:, None], 0.0, rates), jnp.zeros(len(rates)))
    may_never_end = jnp.any((times > 0) & (closed > 0) & ~absorbing, axis=1)
    mean_time = jnp.where(may_never_end, jnp.inf, jnp.where(absorbing, 0.0, times).sum(1))
    return Attempt(Absorption(jnp.where(absorbing, times, 0.0), mean_time), ~jnp.isfinite(times).all())
