"""`python -m experiments.network_accuracy`: `network.loss` over its simulation, for the accuracy page."""

import jax
import numpy as np

import qjax
from experiments.networks import each_link_alone, sndlib

DEMANDS, EVENTS = [1, 4], 400_000
ERLANGS_PER_LINK = 40
MAX_WIDTH = 0.1  # a route counts if its interval is within this share of its blocking


def row(name: str, overload: float, network: dict) -> str:
    """Return a line of the table: model over simulation, for the lost share and for the routes that count."""
    network = network | {"loads": overload * network["loads"]}
    model, real = qjax.network.loss(**network), qjax.simulate.network.quietly(0, **network, events=EVENTS)
    assert model.converged and real.converged
    counted = real.half_width.blocking <= MAX_WIDTH * real.mean.blocking
    ratios = model.blocking[counted] / real.mean.blocking[counted]
    lost = real.mean.lost_share
    width = real.half_width.lost_share / lost
    return (
        f"| {name} | {overload:g} | {lost:.3g} | {model.lost_share / lost:.2f} ± {width:.2f} "
        f"| {ratios.min():.2f} to {ratios.max():.2f} ({counted.sum()} of {counted.size}) |"
    )


def main() -> None:
    """Print the table: SNDlib's networks with each link sized alone for 1%, and then the worst kind of case."""
    jax.config.update("jax_enable_x64", True)
    print("| Network | Load | Simulated `lost_share` | `lost_share` | `blocking`, by route and class |")
    print("|---|---|---|---|---|")
    for name in ("polska", "nobel-germany"):
        routes, sizes, links = sndlib(name)
        loads = sizes[:, None] * [1, 0.1] * ERLANGS_PER_LINK * links / sizes[routes.hop_route].sum()
        capacities = each_link_alone(loads, DEMANDS, routes, links, 0.01)
        for overload in (1, 1.5):
            network = {"loads": loads, "demands": DEMANDS, "routes": routes, "capacities": capacities}
            print(row(name, overload, network), flush=True)
    series = {"loads": np.array([[40.0, 4.0]]), "demands": DEMANDS, "routes": [[0, 1, 2, 3]], "capacities": 83}
    print(row("one route on four equal links", 1, series))


if __name__ == "__main__":
    main()
