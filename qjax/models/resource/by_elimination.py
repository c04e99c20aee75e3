"""The chain with signals, solved to round-off by eliminating its levels, in O(servers × capacity³)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp, softmax

from qjax._numerics import chains
from qjax._numerics.special import LOG_ZERO, dot, log, ratio
from qjax.models.resource.chain import Events, SignalsChain, adding, corrected_holding, events_of, results
from qjax.models.resource.product_form import Cell
from qjax.models.resource.solvers import Traffic


class _LogHoldings(NamedTuple):
    """A holding law w and its convolutions, as logarithms."""

    one: Array  # log w[j] at (r, r − j)
    others: Array  # log w^{*(n−1)}[r] at (n, r), up to a constant for each n


def _log_holdings(holding: Array, levels: int) -> _LogHoldings:
    """Return the logarithms of the law `holding` and of its convolutions, for this many levels."""
    possible = holding > 0
    log_holding = jnp.where(possible, log(jnp.where(possible, holding, 1.0)), LOG_ZERO)
    one = adding(log_holding, LOG_ZERO).T

    def add_customer(log_sum: Array, _: None) -> tuple[Array, Array]:
        with_one_more = logsumexp(one + log_sum, 1)
        return with_one_more - lax.stop_gradient(with_one_more.max()), log_sum

    nobody = jnp.full(len(holding), LOG_ZERO).at[0].set(0.0)
    _, log_sums = lax.scan(jax.checkpoint(add_customer, prevent_cse=False), nobody, length=levels)
    return _LogHoldings(one, jnp.roll(log_sums, 1, 0))


def _removal(holdings: _LogHoldings, n: Array) -> Array:
    """Return the chance of what the others hold when one of n is picked, by (units of all n, units of the others)."""
    return softmax(holdings.one + holdings.others[n])


def _level(parameters: tuple[Events, _LogHoldings], n: Array) -> chains.Level:
    """Return the rates out of the states with n customers."""
    events, holdings = parameters
    ending = n * _removal(holdings, n)
    return chains.Level(
        up=events.arrival_rates[n] * events.admit,
        within=(events.signal_rate * ending, events.redraw),
        down=ending * (1 + events.signal_rate * events.too_large),
    )


def _departures(holdings: _LogHoldings, law: Array) -> Array:
    """Return the rate of services that end under `law` (level, units), by the units occupied (before, after)."""

    def add_level(total: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
        n, weights = level
        return total + n * weights[:, None] * _removal(holdings, n), None

    levels = jnp.arange(len(law), dtype=jnp.int32), law
    return lax.scan(jax.checkpoint(add_level, prevent_cse=False), jnp.zeros_like(holdings.one), levels)[0]


def solve(cell: Cell, traffic: Traffic, guard: Any) -> SignalsChain:
    """Return the results of `resource.signals_chain` at whole sizes. An arrival must leave `guard` units free."""
    events = events_of(cell, traffic, guard)
    chain = chains.Chain(_level, cell.max_servers + 1, cell.max_capacity + 1, restarts=True, moderate=True)

    def solve_and_correct(holding: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        holdings = _log_holdings(holding, chain.levels)
        law = chains.stationary(chain, (events, holdings), cell.servers)
        departures = _departures(holdings, law)
        return corrected_holding(events, holding, law, departures), (law, departures.sum(0))

    _, (laws, others_hold) = lax.scan(solve_and_correct, events.mixture, length=2)
    dropped = ratio(dot(others_hold[-1], events.too_large), others_hold[-1].sum())
    return results(cell, traffic, events, laws[-1], dropped)
