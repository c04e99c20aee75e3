"""Markov chains of your own, batched and differentiable: the stationary law, the law at a time, and absorption."""
# Written by `make stubs`.

from qjax._declare.typed import Numbers
from qjax.models.markov import BirthDeath, Levels, Stationary
from qjax.models.markov.in_time import Absorption, Transient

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

def absorption(rates: Numbers) -> Absorption:
    """The chance that a chain ends in each state that it cannot leave, and the mean time until then, in O(states³).

    `chance[i, j]` is 0 where state j can be left. From a state that may lead to a closed class of several states, the
    chances sum to less than 1 and `mean_time` is infinite. For a chain in discrete time, `mean_time` counts steps.

    Arguments:
        rates: rate from each state to each; the diagonal is ignored (a finite number >= 0 per from and to)

    Results:
        chance: chance of ending in each state that cannot be left (by from and to)
        mean_time: mean time until the chain is in such a state (by from)

    Examples:
        >>> import qjax
        >>> found = qjax.markov.absorption(
        ...     rates=[[0.0, 2.0, 1.0, 0.0], [1.0, 0.0, 0.5, 3.0], [0.0, 0.0, 0.0, 0.0], [0.0, 0.0, 0.0, 0.0]],
        ... )

    Source:
        State reduction, as in markov.stationary.
    """

def birth_death(births: Numbers, deaths: Numbers) -> BirthDeath:
    """A birth-death chain, at any size and load: P(n + 1)/P(n) = births[n]/deaths[n].

    There is one state more than there are rates. States that the chain leaves for good get 0.

    Arguments:
        births: rate from state n to n + 1 (a finite number >= 0 per step)
        deaths: rate from state n + 1 to n (a finite number >= 0 per step)

    Results:
        distribution: chance of each state (by state)
        mean: mean of the state

    Examples:
        >>> import qjax
        >>> found = qjax.markov.birth_death(births=[3.0, 3.0, 2.0, 1.0], deaths=[1.0, 2.0, 3.0, 3.0])

    Source:
        L. Kleinrock, Queueing Systems, volume 1 (1975), chapter 3.
    """

def levels(up: Numbers, within: Numbers, down: Numbers) -> Levels:
    """The stationary law of a chain that moves only between neighbouring levels, in O(levels × phases³).

    Transient states get 0. A chain with several closed classes is refused, or NaN if traced.

    Arguments:
        up: rate from each phase of a level to each of the next; none from the last (a finite number >= 0
            per level and from and to)
        within: rate between the phases of a level; the diagonal is ignored (a finite number >= 0 per level
            and from and to)
        down: rate from each phase of a level to each of the one before; none from the first (a finite
            number >= 0 per level and from and to)

    Results:
        distribution: chance of each state (by level and phase)

    Examples:
        >>> import qjax
        >>> found = qjax.markov.levels(
        ...     up=[[[2.0, 0.1], [0.2, 0.5]], [[2.0, 0.1], [0.2, 0.5]], [[2.0, 0.1], [0.2, 0.5]]],
        ...     within=[[[0.0, 0.3], [0.6, 0.0]], [[0.0, 0.3], [0.6, 0.0]], [[0.0, 0.3], [0.6, 0.0]]],
        ...     down=[[[1.0, 0.1], [0.3, 1.5]], [[1.0, 0.1], [0.3, 1.5]], [[1.0, 0.1], [0.3, 1.5]]],
        ... )

    Source:
        W. Grassmann, M. Taksar and D. Heyman, Regenerative analysis and steady state distributions for
            Markov chains, Operations Research 33 (1985).
    """

def stationary(rates: Numbers) -> Stationary:
    """The stationary law of any finite chain, by state reduction in O(states³).

    `rates` may be a generator, or the matrix of a chain in discrete time. Transient states get 0. A chain with several
    closed classes is refused, or NaN if traced.

    Arguments:
        rates: rate from each state to each; the diagonal is ignored (a finite number >= 0 per from and to)

    Results:
        distribution: chance of each state (by state)

    Examples:
        >>> import qjax
        >>> found = qjax.markov.stationary(rates=[[0.0, 2.0, 1.0], [1.0, 0.0, 3.0], [0.5, 4.0, 0.0]])

    Source:
        W. Grassmann, M. Taksar and D. Heyman, Regenerative analysis and steady state distributions for
            Markov chains, Operations Research 33 (1985).
    """

def transient(rates: Numbers, start: Numbers, at: Numbers) -> Transient:
    """The law of any finite chain at time `at`, and its average until then, in O(states³ × log(rates × at)).

    `rates` may be a generator. The rarest state keeps its relative accuracy, however stiff the rates are.

    Arguments:
        rates: rate from each state to each; the diagonal is ignored (a finite number >= 0 per from and to)
        start: chance of each state at time 0 (a finite number >= 0 per from)
        at: the time (a finite number >= 0)

    Results:
        distribution: chance of each state at that time (by state)
        average: mean share of the time until then in each state (by state)

    Examples:
        >>> import qjax
        >>> found = qjax.markov.transient(
        ...     rates=[[0.0, 2.0, 1.0], [1.0, 0.0, 3.0], [0.5, 4.0, 0.0]],
        ...     start=[0.7, 0.2, 0.1],
        ...     at=0.4,
        ... )

    Source:
        Uniformisation over a short time, followed by repeated squaring.
    """
