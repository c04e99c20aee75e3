"""Markov chains of your own, in continuous time. The stationary laws are here, and `in_time.py` has the rest."""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.lanes import tuned
from qjax._declare import Attempt, Efforts, Field, Requirement, Tuning, result
from qjax._engine import model
from qjax._numerics import chains
from qjax._numerics.scaled import linear_recursion, running_product
from qjax._numerics.special import ratio
from qjax.models.markov.arguments import RATES, SquareRates, StateVector
from qjax.models.markov.dense import dense_law
from qjax.models.markov.in_time import Absorption, Transient, absorption, transient

__all__ = [
    "Absorption",
    "BirthDeath",
    "Levels",
    "Stationary",
    "Transient",
    "absorption",
    "birth_death",
    "levels",
    "stationary",
    "transient",
]

_GTH = (
    "W. Grassmann, M. Taksar and D. Heyman, Regenerative analysis and steady state distributions for Markov "
    "chains, Operations Research 33 (1985)."
)
_SEVERAL = "the chain has several closed classes, so its stationary law depends on where it starts"
_LAW = Field("chance of each state", ("state",), probability=True, distribution=True)


@result
class BirthDeath(NamedTuple):
    """A birth-death chain."""

    distribution: Annotated[Array, _LAW]
    mean: Annotated[Array, Field("mean of the state")]


def _law_upwards(births: Array, deaths: Array) -> Array:
    """Return the law of a birth-death chain, by one pass from its lowest recurrent state."""
    states = jnp.arange(len(births) + 1)
    lowest_recurrent = jnp.where(deaths == 0, states[1:], 0).max()
    factors = jnp.where(states[1:] > lowest_recurrent, ratio(births, deaths), 1.0)
    weights, _ = linear_recursion(jnp.append(1.0, factors), jnp.where(states == lowest_recurrent, 1.0, 0.0))
    return weights / weights.sum()


def _law_outwards(births: Array, deaths: Array) -> Array:
    """Return the law of a birth-death chain, by a pass each way from its likeliest state.

    A death rate that is tiny or 0 then multiplies rare states, and does not divide likely ones, so its derivative keeps
    its digits.
    """
    likeliest = _law_upwards(*lax.stop_gradient((births, deaths))).argmax()
    is_above = jnp.arange(len(births)) >= likeliest
    factors = ratio(jnp.where(is_above, births, deaths), jnp.where(is_above, deaths, births))
    above, _ = running_product(jnp.where(is_above, factors, 1.0))
    below, _ = running_product(jnp.where(is_above, 1.0, factors)[::-1])
    weights = above * below[::-1]
    return weights / weights.sum()


_birth_death_law = tuned(plain=_law_outwards, fast=_law_upwards)


@model(
    "markov.birth_death",
    births=StateVector("rate from state n to n + 1", axes=("step",)),
    deaths=StateVector("rate from state n + 1 to n", axes=("step",)),
    requires=[
        Requirement(
            "deaths",
            "be > 0 from the first birth rate of 0 on, or else " + _SEVERAL,
            lambda births, deaths: ((births + 0 * deaths == 0).cumsum(-1) == 0) | (deaths > 0),
        )
    ],
    example={"births": [3.0, 3.0, 2.0, 1.0], "deaths": [1.0, 2.0, 3.0, 3.0]},
    source="L. Kleinrock, Queueing Systems, volume 1 (1975), chapter 3.",
    footprint=lambda lengths: 6 * lengths["step"],
    tuning=Tuning(block_factor=4, least_block=16),
)
def birth_death(births: Array, deaths: Array) -> BirthDeath:
    """A birth-death chain, at any size and load: P(n + 1)/P(n) = births[n]/deaths[n].

    There is one state more than there are rates. States that the chain leaves for good get 0.
    """
    births, deaths = jnp.broadcast_arrays(jnp.atleast_1d(births), deaths)  # a sweep may pass one number
    law = _birth_death_law(births, deaths)
    return BirthDeath(law, (law * jnp.arange(len(law))).sum())


@result
class Stationary(NamedTuple):
    """A chain on any states."""

    distribution: Annotated[Array, _LAW]


@model(
    "markov.stationary",
    rates=RATES,
    example={"rates": [[0.0, 2.0, 1.0], [1.0, 0.0, 3.0], [0.5, 4.0, 0.0]]},
    source=_GTH,
    footprint=lambda lengths: 6 * lengths["to"] ** 2,
    operations=lambda lengths: lengths["to"] ** 3,
    efforts=Efforts(beyond=_SEVERAL),
)
def stationary(rates: Array, *, effort: int) -> Attempt[Stationary]:
    """The stationary law of any finite chain, by state reduction in O(states³).

    `rates` may be a generator, or the matrix of a chain in discrete time. Transient states get 0. A chain with several
    closed classes is refused, or NaN if traced.
    """
    law = dense_law(rates)
    return Attempt(Stationary(law), jnp.isnan(law).any())


@result
class Levels(NamedTuple):
    """A chain whose states fall into levels."""

    distribution: Annotated[
        Array, Field("chance of each state", ("level", "phase"), probability=True, distribution=True)
    ]


_BLOCKS = ("level", "from", "to")


def _level(blocks: chains.Level, n: Array) -> chains.Level:
    """Return the rates (from, to) of level `n`, from blocks with the axes (level, from, to)."""
    return chains.Level(*(block[n] for block in blocks))


@model(
    "markov.levels",
    up=SquareRates(
        "rate from each phase of a level to each of the next; none from the last",
        axes=_BLOCKS,
        own_block=False,
        spare_end=-1,
    ),
    within=SquareRates("rate between the phases of a level; the diagonal is ignored", axes=_BLOCKS),
    down=SquareRates(
        "rate from each phase of a level to each of the one before; none from the first",
        axes=_BLOCKS,
        own_block=False,
        spare_end=0,
    ),
    example={
        "up": [[[2.0, 0.1], [0.2, 0.5]]] * 3,
        "within": [[[0.0, 0.3], [0.6, 0.0]]] * 3,
        "down": [[[1.0, 0.1], [0.3, 1.5]]] * 3,
    },
    source=_GTH,
    footprint=lambda lengths: (
        chains.numbers_held(lengths["level"], lengths["to"]) + 3 * lengths["level"] * lengths["to"] ** 2
    ),
    operations=lambda lengths: chains.operations(lengths["level"], lengths["to"]),
    efforts=Efforts(beyond=_SEVERAL + "; or the chances within one level span more than the floating-point range"),
)
def levels(up: Array, within: Array, down: Array, *, effort: int) -> Attempt[Levels]:
    """The stationary law of a chain that moves only between neighbouring levels, in O(levels × phases³).

    Transient states get 0. A chain with several closed classes is refused, or NaN if traced.
    """
    count, phases = within.shape[:2]
    law = chains.stationary(chains.Chain(_level, count, phases), chains.Level(up, within, down), count - 1)
    return Attempt(Levels(law), jnp.isnan(law).any())
