"""The reduced-load fixed point of a loss network.

    offered[l, c] = Σ loads[r, c] Π accepted[k, c]    over the routes r through link l, and their other links k
    accepted[l]   = 1 − the blocking of `multirate.link` at offered[l]

Repeating these two steps oscillates for ever in overload, and damping them crawls where links in series share their
traffic. So the solver takes Newton's steps on −log accepted. Time and memory are linear in the number of hops.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._declare import Extent, Field, interpolate, towards_traffic
from qjax._numerics.fixed_point import anderson, implicit_fixed_point
from qjax._numerics.special import dot, log, negligible, precision, ratio
from qjax.models.multirate.occupancy import link_weights
from qjax.models.network.routes import Routes

_MAX_STEPS = 200


class LinkChances(NamedTuple):
    """What happens to a call at a link. Both arrays have the axes (link, class)."""

    blocking: Array
    accepted: Array
    """1 − blocking, with all its digits however small. A negligible weight is added, so that it is never 0."""

    def log_accepted(self) -> Array:
        """Return log(1 − blocking), which keeps the digits of a small blocking too."""
        mostly_accepted = self.blocking < 0.5
        small_blocking = jnp.where(mostly_accepted, self.blocking, 0.0)
        return jnp.where(mostly_accepted, jnp.log1p(-small_blocking), log(self.accepted))


class _RealLink(NamedTuple):
    """Two forms of a link's blocking, which `interpolate` blends to the same value between whole capacities."""

    blocking: Annotated[Array, Field(probability=True)]
    log_blocking: Array


def _whole_link(offered: Array, demands: tuple[int, ...], capacity: Any, max_capacity: int) -> tuple[Array, Array]:
    """Return the blocking of one link and its complement, by class. `offered` has the axis (class)."""
    weights = link_weights(offered, demands, capacity, 0, max_capacity, 0)
    blocked, accepted = jnp.stack(weights.top), jnp.stack(weights.rest)
    return ratio(blocked, blocked + accepted), ratio(accepted, blocked + accepted)


def _real_link(offered: Array, demands: tuple[int, ...], capacity: Extent) -> tuple[Array, Array]:
    """Return the blocking of one link of real capacity and its complement, by class."""

    def at_whole(units: Array) -> _RealLink:
        blocking, accepted = _whole_link(towards_traffic(offered, capacity), demands, units, capacity.bound)
        # With the two chances swapped, `log_accepted` gives log(blocking), accurate for a blocking near 1 too.
        log_blocking = LinkChances(accepted, jnp.where(blocking > 0, blocking, 1.0)).log_accepted()
        return _RealLink(blocking, jnp.where(blocking > 0, log_blocking, -jnp.inf))

    blocking, log_blocking = interpolate(at_whole, capacity, kept_off_zero=[offered])
    mostly_blocked = (blocking > 0.5) & jnp.isfinite(log_blocking)
    return blocking, jnp.where(mostly_blocked, -jnp.expm1(log_blocking), 1 - blocking)


def link_chances(offered: Array, demands: tuple[int, ...], capacities: Extent) -> LinkChances:
    """Return the chances of every link on its own. `offered` is (link, class), and the capacities are (link)."""

    def one_link(own_loads: Array, capacity: Array) -> tuple[Array, Array]:
        if capacities.whole:
            return _whole_link(own_loads, demands, capacity, capacities.bound)
        return _real_link(own_loads, demands, capacities._replace(value=capacity))

    blocking, accepted = jax.vmap(one_link)(offered, capacities.value)
    return LinkChances(blocking, accepted + negligible())


def sum_along_routes(by_link: Array, routes: Routes) -> Array:
    """Return the sum of `by_link`, which is (link, class), over the links of each route, as (route, class)."""
    by_hop = by_link.at[routes.hop_link].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jax.ops.segment_sum(by_hop, routes.hop_route, len(routes), indices_are_sorted=True, mode="promise_in_bounds")


def sum_through_links(by_route: Array, routes: Routes, links: int) -> Array:
    """Return the sum of `by_route`, which is (route, class), over the routes through each link, as (link, class)."""
    by_hop = by_route.at[routes.hop_route].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jax.ops.segment_sum(by_hop, routes.hop_link, links, mode="promise_in_bounds")


def reduced_loads(loads: Array, routes: Routes, accepted: Array) -> Array:
    """Return the erlangs that reach each link past the other links of their routes, as (link, class).

    `loads` is (route, class) and `accepted` is (link, class).
    """
    carried = loads * jnp.exp(sum_along_routes(log(accepted), routes))
    return ratio(sum_through_links(carried, routes, len(accepted)), accepted)


class _NewtonState(NamedTuple):
    x: Array
    residual: Array  # before the latest step
    error: Array  # the largest entry of that residual, relative to 1 + x
    caution: Array  # at least 1
    steps: Array


def _newton(substitute: Callable[[Array], Array], length: int) -> tuple[Array, Array]:
    """Return a vector x >= 0 with x = substitute(x), and whether the search converged. It has no derivative.

    Each step solves ((1 + caution × error) I − Jacobian) move = residual. The added term keeps a step short while the
    solution is far, and vanishes near it. `caution` grows whenever a step overshoots, which ends any cycle. The solve
    uses only products with the Jacobian, and finds no more digits than help.
    """
    tolerance = float(precision().eps) ** 0.55  # one more step is taken from here, which gives four more digits
    max_x = -math.log(negligible())

    def advance(state: _NewtonState) -> _NewtonState:
        """Return the state after one damped Newton step. Its `error` is the one before the step."""
        image, times_jacobian = jax.linearize(substitute, state.x)
        residual = image - state.x
        scale = 1 + jnp.maximum(state.x, image)
        error = jnp.max(jnp.abs(residual) / scale)
        overshot = (error > 0.9 * state.error) & (dot(residual, state.residual) < 0)
        caution = jnp.where(overshot, 4 * state.caution, jnp.maximum(state.caution / 2, 1.0))

        def improve(move: Array) -> Array:
            return (residual + times_jacobian(move)) / (1 + caution * error)

        move = anderson(improve, residual, rtol=jnp.clip(error, 1e-4, 0.03), memory=16, cap=100).value
        x = jnp.clip(state.x + jnp.minimum(move, scale), 0.0, max_x)
        return _NewtonState(x, residual, error, caution, state.steps + 1)

    def unfinished(state: _NewtonState) -> Array:
        return (state.error > tolerance) & (state.steps < _MAX_STEPS)

    zeros, one = jnp.zeros(length), jnp.ones(())
    end = lax.while_loop(unfinished, advance, _NewtonState(zeros, zeros, one, one, jnp.int32(0)))
    return end.x, end.error <= tolerance


def solve_network(
    loads: Array, demands: tuple[int, ...], routes: Routes, capacities: Extent
) -> tuple[LinkChances, Array]:
    """Return the links' chances at the fixed point, differentiated there, and whether the search converged.

    `loads` is (route, class), and the capacities are (link).
    """
    shape = (len(capacities.value), len(demands))

    def chances_given(accepted: Array, loads: Array, units: Array) -> LinkChances:
        offered = reduced_loads(loads, routes, accepted.reshape(shape))
        return link_chances(offered, demands, capacities._replace(value=units))

    def substitute_logs(x: Array) -> Array:
        constants = lax.stop_gradient((loads, capacities.value))
        return -log(chances_given(jnp.exp(-x), *constants).accepted).ravel()

    def substitute(accepted: Array) -> Array:
        return chances_given(accepted, loads, capacities.value).accepted.ravel()

    x, converged = _newton(substitute_logs, shape[0] * shape[1])
    # The derivative is taken in the chances themselves: their logarithms have none at a link that blocks every call.
    accepted = implicit_fixed_point(substitute, jnp.exp(-x) + negligible())
    return chances_given(accepted, loads, capacities.value), converged
