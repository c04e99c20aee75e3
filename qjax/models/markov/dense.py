"""The stationary law of a whole matrix of rates, by state reduction without a subtraction."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp, softmax

from qjax._backend.tracing import custom_jvp
from qjax._numerics.special import ratio


def _eliminate(rates: Array) -> tuple[Array, Array]:
    """Remove the states from the last to the first, and return what each looked like when its turn came.

    Returns:
        The rates into each state k from the states below it, by (k, from), and the rate out of each state to those
        below it. That rate is 0 for the first state of a closed class, which then absorbs what enters it.
    """
    states = jnp.arange(len(rates))

    def remove(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        rates, absorbed = carry
        entering = jnp.where(states < k, rates[:, k], 0.0)
        leaving = jnp.where(states < k, rates[k], 0.0)
        rate_out = leaving.sum() + absorbed[k]
        rates += entering[:, None] * ratio(leaving, rate_out)
        absorbed += entering * ratio(absorbed[k], rate_out, 1.0)
        return (rates, absorbed), (entering, rate_out)

    return lax.scan(remove, (rates, jnp.zeros(len(rates))), states, reverse=True)[1]


@custom_jvp
def dense_law(rates: Array) -> Array:
    """Return the stationary law of `rates` (from, to), or NaN if there are several closed classes.

    The weights are held as logarithms, so the law may have any range.
    """
    entering, rates_out = _eliminate(rates)

    def fill(logs: Array, k: Array) -> tuple[Array, None]:
        log_inflow = logsumexp(logs + jnp.log(entering[k]))
        own = jnp.where(rates_out[k] > 0, log_inflow - jnp.log(rates_out[k]), 0.0)
        return logs.at[k].set(own) - jnp.maximum(own, 0.0), None

    logs, _ = lax.scan(fill, jnp.full(len(rates), -jnp.inf), jnp.arange(len(rates)))
    closed_classes = (rates_out == 0).sum()
    return jnp.where(closed_classes == 1, softmax(logs), jnp.nan)


def _law_of_sorted(rates: Array) -> Array:
    """Return the stationary law of a chain whose first state is the likeliest, by steps that JAX can differentiate."""
    states = jnp.arange(len(rates))
    entering, rates_out = _eliminate(rates)

    def fill(weights: Array, state: tuple[Array, Array, Array]) -> tuple[Array, None]:
        k, rates_in, rate_out = state
        own = ratio((weights * rates_in).sum(), rate_out, 1.0)
        return jnp.where(states == k, own, weights), None

    weights, _ = lax.scan(fill, jnp.zeros(len(rates)), (states, entering, rates_out))
    return weights / jnp.where((rates_out[1:] > 0).all(), weights.sum(), jnp.nan)


@dense_law.defjvp
def _dense_law_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate through the elimination, with the rarest states removed first.

    Solving the differentiated balance equations would lose every digit in a chain with fast and slow rates. In another
    order, a rate into a rare state would have its derivative as a difference of huge numbers. The reverse pass keeps
    only a row and a column of each step, so it takes O(states²) memory.
    """
    law = dense_law(*primals)
    order = jnp.argsort(-law)
    rates, change = (matrix[order][:, order] for matrix in (*primals, *tangents))
    _, change_of_law = jax.jvp(_law_of_sorted, (rates,), (change,))
    return law, change_of_law[jnp.argsort(order)]
