"""The recursion of a link as it is written, with Roberts' reservation. `occupancy` is its tuned form without one.

    min(n, V) q(n) = Σ_i A_i t_i σ_i(n − t_i) q(n − t_i),    q(0) = 1

σ_i(n) is 1 if a call of class i is let in at occupancy n, and 0 if it would leave less than its reservation free.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def admitted(n: Any, demands: tuple[int, ...], last: Any, reservation: Any) -> Array:
    """Return σ (..., class) at the occupancy `n` of a link that holds up to `last` units.

    Between whole reservations, the state at the threshold lets in a share of the calls.
    """
    spare = last - reservation - (n + np.array(demands, float)) + 1
    share = jnp.where(spare > 0, spare, 0.0)  # not `clip`, which halves the derivative at a whole reservation
    return jnp.where(spare > 1, 1.0, share)


def occupancy_law(
    loads: Array, demands: tuple[int, ...], capacity: Any, last: Any, reservation: Any, bound: int
) -> Array:
    """Return the chances of the occupancies 0 to `bound`, if `capacity` units are served and up to `last` held."""
    lags, sizes = np.minimum(demands, bound + 1), np.array(demands, float)

    def step(latest: Array, n: Array) -> tuple[Array, Any]:
        # `latest` holds the weights of n − 1, n − 2 and so on.
        offered = loads * sizes * admitted(n - sizes, demands, last, reservation)
        new = (offered * latest[lags - 1]).sum() / jnp.maximum(jnp.minimum(n, capacity), 1)
        shrink = lax.stop_gradient(1 / jnp.maximum(new, 1.0))  # no value ever exceeds 1
        return jnp.append(new, latest[:-1]) * shrink, (new * shrink, shrink)

    empty_link = jnp.zeros(lags.max()).at[0].set(1.0)
    _, (weights, shrinks) = lax.scan(step, empty_link, jnp.arange(1.0, bound + 1))
    weights = jnp.append(1.0, weights) * lax.cumprod(jnp.append(shrinks, 1.0), reverse=True)
    return weights / weights.sum()
