"""The mean rate at which a smooth class starts calls, given the busy units of its link, by convolution.

The link has a product form: x calls of a class have the weight λ(0) ... λ(x − 1) / x!. These span far more than the
floating-point range, so they are convolved as logarithms. Only their ratios within one state are used.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._numerics.special import LOG_ZERO, log, precision, ratio


def _class_law(load: Array, peakedness: Array, max_calls: int) -> tuple[Array, Array]:
    """Return the log weight of 0 to `max_calls` calls of one class, and λ(x)/λ(0) at each if the class is smooth."""
    calls = jnp.arange(max_calls + 1.0)
    rates = load + (peakedness - 1) * calls  # times Z
    # Whole sources, such as 1.2/(1 − 0.8), must not gain a further one from round-off.
    round_off = jnp.where(peakedness < 1, 2 * precision().eps * calls, 0.0)
    is_calling = rates > round_off
    log_factors = log(jnp.where(is_calling, rates, 1.0)) - log(peakedness * (calls + 1))
    log_weights = jnp.cumsum(jnp.where(is_calling, log_factors, LOG_ZERO)[:-1])
    shares = ratio(jnp.where(is_calling & (peakedness < 1), rates, 0.0), load)
    return jnp.pad(log_weights, (1, 0)), jnp.where(calls == 0, 1.0, shares)


def _with_class(link: Array, added: Sequence[Array]) -> tuple[Array, None]:
    """Return a link with one more class, which `added` describes: its number, its demand, and its `_class_law`.

    A link is (state, 1 + class): the log weight of each state, and then each class's mean share in that state.
    """
    number, demand, log_weights, shares = added
    is_added = jnp.arange(link.shape[1] - 1) == number

    @jax.checkpoint
    def at_state(n: Array) -> Array:
        units_of_others = n - demand * jnp.arange(len(shares))
        others = link[jnp.maximum(units_of_others, 0)]
        terms = jnp.where(units_of_others >= 0, others[:, 0] + log_weights, -jnp.inf)
        greatest = lax.stop_gradient(terms.max())
        weights = jnp.exp(terms - greatest)
        total = weights.sum()
        means = (jnp.where(is_added, shares[:, None], others[:, 1:]) * weights[:, None]).sum(0) / total
        return jnp.append(greatest + jnp.log(total), means)

    return lax.map(at_state, jnp.arange(len(link))), None


def rate_shares(loads: Array, peakedness: Array, demands: tuple[int, ...], capacity: int) -> Array:
    """Return E[λ(x) | n busy units]/λ(0), with axes (n from 0 to `capacity`, class). Only smooth classes' count."""
    order, units = np.argsort(demands), np.array(demands)
    first, later = order[0], order[1:]  # the first class needs no convolution, so it is the one with the most states
    log_weights, shares = jax.vmap(_class_law, (0, 0, None))(loads, peakedness, capacity // demands[first])
    alone = jnp.column_stack([log_weights[first], shares.T])
    unreached = jnp.zeros((capacity + 1, 1 + len(demands))).at[:, 0].set(LOG_ZERO)
    link = unreached.at[:: demands[first]].set(alone)
    if len(later):
        counts = capacity // demands[later[0]] + 1
        added = [jnp.asarray(later), jnp.asarray(units[later]), log_weights[later, :counts], shares[later, :counts]]
        link, _ = lax.scan(_with_class, link, added)
    return link[:, 1:]
