"""The mean rate at which a smooth class starts calls, given the busy units of its link, by convolution.

The link has a product form: x calls of a class have the weight λ(0) ... λ(x − 1) / x!. These span far more than the
floating-point range, so they are convolved as logarithms. Only their ratios within one state are used.
"""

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


def _with_class(link: Array, log_weights: Array, shares: Array, demand: int) -> Array:
    """Return a link with one more class, which has these `log_weights` and rate `shares` by its number of calls.

    A link is (1 + class, state): the log weight of each state, and then each class's mean share in that state.
    """
    reach = (len(log_weights) - 1) * demand
    padded = jnp.pad(link, [(0, 0), (reach, 0)], constant_values=LOG_ZERO).at[1:, :reach].set(0.0)

    @jax.checkpoint
    def at_state(n: Array) -> Array:
        others = lax.dynamic_slice_in_dim(padded, n, reach + 1, axis=1)[:, ::demand]  # at n − x × demand, x falling
        terms = others[0] + log_weights[::-1]
        greatest = lax.stop_gradient(terms.max())
        weights = jnp.exp(terms - greatest)
        total = weights.sum()
        means = (jnp.vstack([others[1:], shares[::-1]]) * weights).sum(1) / total
        return jnp.append(greatest + jnp.log(total), means)

    return lax.map(at_state, jnp.arange(link.shape[1])).T  # type: ignore[no-any-return]


def rate_shares(loads: Array, peakedness: Array, demands: tuple[int, ...], capacity: int) -> Array:
    """Return E[λ(x) | n busy units]/λ(0), with axes (n from 0 to `capacity`, class). Only smooth classes' count."""
    first, *later = order = np.argsort(demands).tolist()  # the smallest demand has the most states, and is free
    laws = [_class_law(loads[i], peakedness[i], capacity // demand) for i, demand in enumerate(demands)]
    unreached = jnp.zeros((2, capacity + 1)).at[0].set(LOG_ZERO)
    link = unreached.at[:, :: demands[first]].set(jnp.stack(laws[first]))
    for i in later:
        link = _with_class(link, *laws[i], demands[i])
    return link[1 + np.argsort(order)].T
