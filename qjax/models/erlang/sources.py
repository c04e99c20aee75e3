"""Engset's loss system: finitely many sources, each of which calls only while it is idle."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._declare import AllSizes, Extent, Number, Size, interpolate, towards_traffic
from qjax._engine import model
from qjax._numerics.quadrature import concave_rule
from qjax._numerics.ranges import COUNTING
from qjax._numerics.roots import find_root
from qjax._numerics.special import log, precision, ratio
from qjax.models.erlang.integrals import near_no_load
from qjax.models.erlang.losses import BLOCKING, QUADRATURE, SERVERS
from qjax.models.erlang.recursions import congestion_by_servers

_SOURCES = Size("number of sources", COUNTING, ignored=("max_sources",))
_SOURCE = (
    "T. Engset, Die Wahrscheinlichkeitsrechnung zur Bestimmung der Wähleranzahl in automatischen "
    "Fernsprechämtern (1918)."
)


def _count(sources: Extent) -> Array:
    """Return the number of sources as a float. It is whole, so it has no derivative."""
    return lax.stop_gradient(jnp.asarray(sources.value, float))


def _log_odds(beta: Array, n: Any, others: Any) -> Array:
    """Return log((1 − E)/E) for n servers and `others` other sources, with 1 <= n <= others.

    (1 − E)/E = (n/β) ∫ (1 − t)^(others − n) (1 + t/β)^(n − 1) dt over [0, 1].
    """
    rising, falling = jnp.maximum(n - 1.0, 0.0), jnp.maximum(others - n, 0.0)  # the powers of the two factors
    peak = (rising - falling * beta) / jnp.maximum(rising + falling, 1)
    peak = lax.stop_gradient(jnp.clip(peak, 0.0, 1.0))
    to_one = jnp.where(falling > 0, 1 - peak, 2.0)
    to_zero = jnp.where(rising > 0, beta + peak, 1.0)  # from the peak to where the rising factor vanishes

    def log_integrand(from_peak: Array) -> Array:
        return falling * jnp.log1p(-from_peak / to_one) + rising * jnp.log1p(from_peak / to_zero)

    integral = concave_rule(log_integrand, peak, 1 - peak)
    # log(1 + peak/β), in a form whose derivative does not overflow for a tiny β
    is_small = beta < peak
    log_rise = jnp.where(is_small, log(beta + peak) - log(beta), jnp.log1p(ratio(peak, jnp.where(is_small, 1.0, beta))))
    log_height = falling * jnp.log1p(-jnp.where(falling > 0, peak, 0.0)) + rising * log_rise
    return jnp.log(rising + 1) - log(beta) + log_height + log(integral)


def _congestion(intensity: Array, n: Any, others: Any) -> Array:
    """Return the chance that a source finds all n servers busy with the `others`, for whole n."""
    log_odds = _log_odds(jnp.where(intensity > 0, intensity, 1.0), n, others)
    with_traffic = jnp.exp(-jax.nn.softplus(log_odds))
    blocking = near_no_load(with_traffic, intensity, n, others, others * (others - 1) / 2)
    blocking = jnp.where(n > others, 0.0, blocking)
    return jnp.where(n == 0, 1.0, blocking)


def _engset_at_all_servers(intensity: Array, servers: int, sources: Extent) -> Array:
    """Return the call congestion for 0 to `servers` servers."""
    return congestion_by_servers(intensity, _count(sources) - 1, servers)


@model(
    "engset",
    intensity=Number("offered erlangs per idle source", traffic=True),
    servers=SERVERS,
    sources=_SOURCES,
    example={"intensity": 0.2, "servers": 5, "sources": 10},
    all_sizes=AllSizes("servers", _engset_at_all_servers),
    source=_SOURCE,
    **QUADRATURE,
)
def engset(intensity: Array, servers: Extent, sources: Extent) -> Annotated[Array, BLOCKING]:
    """Engset: the call congestion from the traffic of one idle source. For the total traffic, use `engset_offered`."""
    beta, others = towards_traffic(intensity, servers), _count(sources) - 1
    return interpolate(lambda n: _congestion(beta, n, others), servers, field=BLOCKING, kept_off_zero=[intensity])


@model(
    "engset_offered",
    load=Number("erlangs offered by all sources together", traffic=True),
    servers=SERVERS,
    sources=_SOURCES,
    example={"load": 3.0, "servers": 6, "sources": 20},
    source=_SOURCE,
    **QUADRATURE,
)
def engset_offered(load: Array, servers: Extent, sources: Extent) -> Annotated[Array, BLOCKING]:
    """Engset: the call congestion from the traffic of all sources. For that of one idle source, use `engset`.

    With E the congestion, an idle source offers β = load/(sources − load (1 − E)), and E is `engset` at β.
    """
    count, given_load = _count(sources), load
    load = towards_traffic(given_load, servers)
    log_load = log(jnp.where(load > 0, load, 1.0))

    def at_whole(n: Any) -> Array:
        def excess(log_beta: Array) -> Array:
            accepted = jax.nn.sigmoid(_log_odds(jnp.exp(log_beta), jnp.clip(n, 1, count - 1), count - 1))
            return log_beta + jnp.log(count) - jnp.log1p(jnp.exp(log_beta) * accepted) - log_load

        # β lies between the load shared among all sources, and among those that are idle when every server is busy.
        low = log_load - jnp.log(count)
        high = log_load - jnp.log(jnp.maximum(count - jnp.maximum(n, 1), 1))
        root = find_root(excess, low, low - 1e-3, high + 1e-3, atol=float(precision().eps) ** 0.7)
        near_zero = load / count * (1 + load / count)  # gives the first two derivatives at load 0
        return _congestion(jnp.where(load > 0, jnp.exp(root.value), near_zero), n, count - 1)

    return interpolate(at_whole, servers, field=BLOCKING, kept_off_zero=[given_load])
