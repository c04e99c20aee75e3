"""The simulated network against its exact product form, and the simulated cell against its chain."""

import itertools

import numpy as np
import pytest
from scipy.special import factorial

from qjax import radio, simulate
from qjax.cli import main
from tests.helpers import ROOT

ROUTES, DEMANDS = [[0], [1], [0, 1], [2, 1]], np.array([1, 2])
LOADS = np.array([[1.5, 0.5], [1.0, 0.0], [0.8, 0.6], [0.0, 0.0]])


def product_form(loads, capacities):
    """The exact blocking by route and by link, from every state of the network."""
    crosses = np.array([[link in route for link in range(len(capacities))] for route in ROUTES])
    counts = [range(max(capacities) + 1 if load else 1) for load in loads.ravel()]
    calls = np.array(list(itertools.product(*counts))).reshape(-1, *loads.shape)
    free = capacities - calls @ DEMANDS @ crosses
    weights = (loads**calls / factorial(calls)).prod((1, 2)) * (free >= 0).all(1)
    full = free[:, :, None] < DEMANDS
    blocked = np.stack([full[:, route].any(1) for route in ROUTES], 1)
    return (np.tensordot(weights, each, 1) / weights.sum() for each in (blocked, full))


@pytest.mark.parametrize(
    ("overload", "capacities"), [(1, [5, 4, 1, 3]), (1, [5, 0, 5, 3]), (0, [5, 4, 1, 3]), (5, [5, 4, 2, 0])]
)
def test_the_network_agrees_with_its_product_form(overload, capacities):
    loads = overload * LOADS
    found = simulate.network(0, loads=loads, demands=DEMANDS, routes=ROUTES, capacities=capacities, events=5000)
    blocking, link_blocking = product_form(loads, np.array(capacities))
    lost_share = (loads * DEMANDS * blocking).sum() / max((loads * DEMANDS).sum(), 1e-300)
    for mean, half_width, exact in zip(
        found.mean, found.half_width, (blocking, link_blocking, lost_share), strict=True
    ):
        assert np.all(np.abs(mean - exact) <= 2 * half_width + 1e-12)
        assert np.all(half_width < 0.02)


@pytest.mark.slow
def test_the_command_compares_the_network(capsys):
    assert main(["simulate", str(ROOT / "experiments/scenarios/simulate_network.toml"), "--events", "2000"]) == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("blocking.2.video"))
    model, simulated = map(float, row.split()[1:3])
    assert model == pytest.approx(0.1637, abs=1e-4)
    assert simulated == pytest.approx(model, rel=0.15)


@pytest.mark.slow
def test_the_cell_agrees_with_its_chain_when_some_users_are_in_outage():
    cell = radio.cell.example | {"block_rates": [0, 3e5, 9e5]}
    found, chain = simulate.cell(0, **cell, events=10_000), radio.cell(**cell)
    for name in found.mean._fields:
        assert getattr(found.mean, name) == pytest.approx(float(getattr(chain, name)), rel=0.03), name
