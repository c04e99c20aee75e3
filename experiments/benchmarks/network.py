"""Loss networks: germany50 beside line-solver and a Numba loop, its dimensioning, and 100,000 routes."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import qjax
from experiments.benchmarks.timing import duration, in_fresh_process, peak_bytes, race, timed
from experiments.networks import each_link_alone, sndlib
from qjax.network import Routes, loss

DEMANDS, POINTS, LINKS = [1, 4], 128, 1000


def measure(count: int) -> dict[str, float]:
    """Return the costs of a value and a gradient for `count` random routes on 1,000 links of 170 units."""
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    lists = [rng.choice(LINKS, hops, replace=False).tolist() for hops in rng.integers(1, 12, count)]
    reading, routes = timed(lambda: Routes(lists))
    loads = rng.lognormal(size=(count, 2)) * [1e4, 1e3] / count

    def lost_share(loads: Any) -> Any:
        found = loss(loads=loads, demands=DEMANDS, routes=routes, capacities=np.full(LINKS, 170))
        return found.lost_share, found.converged

    both = jax.jit(jax.value_and_grad(lost_share, has_aux=True))
    first, ((_, converged), gradient) = timed(lambda: jax.block_until_ready(both(loads)))
    assert converged and np.isfinite(gradient).all()
    ((warm, _),) = race(lambda: jax.block_until_ready(both(loads)), rounds=2)
    return {"hops": len(routes.hop_link), "reading": reading, "first": first, "warm": warm, "peak": peak_bytes()}


def _beside_numba(routes: Routes, loads: np.ndarray, capacities: np.ndarray) -> Iterator[tuple[str, str]]:
    from experiments.benchmarks.rival_network import lost_shares

    fixed = {"demands": DEMANDS, "routes": routes, "capacities": capacities}
    starts = np.append(0, np.cumsum(np.bincount(routes.hop_route))).astype(np.uint32)
    for label, low, high in ("near the planned load", 0.8, 1.2), ("at 1.5 to 3 times that load", 1.5, 3):
        points = np.linspace(low, high, POINTS)[:, None, None] * loads
        (ours, swept), (theirs, shares) = race(
            partial(qjax.sweep, loss, points={"loads": points}, fixed=fixed, metrics="lost_share"),
            partial(lost_shares, points, np.array(DEMANDS), starts, routes.hop_link.astype(np.uint32), capacities),
            rounds=3,
            pause=0.1,
        )
        np.testing.assert_allclose(swept.lost_share, shares, rtol=1e-6, atol=1e-10)
        figure = f"{duration(ours / POINTS)} a point; Numba takes {duration(theirs / POINTS)}"
        yield f"germany50, two classes, {label}", figure


def _beside_line_solver(routes: Routes, erlangs: np.ndarray, links: int) -> tuple[str, str]:
    from line_solver.api.lossn import lossn_erlangfp

    capacities = each_link_alone(erlangs[:, None], [1], routes, links, 0.01)
    crosses = np.zeros((links, len(routes)))
    crosses[routes.hop_link, routes.hop_route] = 1
    (ours, blocking), (theirs, rival) = race(
        lambda: np.asarray(loss(loads=erlangs[:, None], demands=[1], routes=routes, capacities=capacities).blocking),
        lambda: lossn_erlangfp(erlangs, crosses, capacities),
        rounds=2,
    )
    np.testing.assert_allclose(blocking[:, 0], rival[1], atol=1e-6)
    return (
        "germany50, one class, one call",
        f"{duration(ours)}; line-solver's `lossn_erlangfp` takes {duration(theirs)}",
    )


def _dimensioning(routes: Routes, loads: np.ndarray, links: int) -> tuple[str, str]:
    """The rival gives each link an even share of the limit of the longest route through it, and sizes it alone."""
    start = time.perf_counter()
    plan = qjax.design.link_capacities(loads=loads, demands=DEMANDS, routes=routes, max_blocking=0.01)
    seconds = time.perf_counter() - start
    assert plan.feasible
    longest = np.ones(links)
    np.maximum.at(longest, routes.hop_link, np.bincount(routes.hop_route)[routes.hop_route])
    alone = each_link_alone(loads, DEMANDS, routes, links, 0.01 / longest)
    return (
        "germany50, the least units for 1% on every route",
        f"{plan.cost:,.0f} in {duration(seconds)}, compiling included; sizing each link alone takes {alone.sum():,.0f}",
    )


def run() -> Iterator[tuple[str, str]]:
    """Yield rows of label and figure."""
    routes, erlangs, links = sndlib("germany50")
    loads = erlangs[:, None] * [1, 0.1]
    with jax.enable_x64(True):
        yield from _beside_numba(routes, loads, each_link_alone(loads, DEMANDS, routes, links, 0.01).astype(int))
        yield _beside_line_solver(routes, erlangs, links)
    yield _dimensioning(routes, loads, links)
    for count in (25_000, 100_000):
        found = in_fresh_process("network", count)
        yield (
            f"{LINKS:,} links, {count:,} routes of {found['hops']:,} hops: value and gradient",
            f"{duration(found['warm'])}, first call {duration(found['first'])}, reading the routes "
            f"{duration(found['reading'])}; peak {found['peak'] / 2**30:.2f} GiB",
        )
