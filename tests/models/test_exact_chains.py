"""The three chains against the exact chains of small real systems: what the accuracy page says of them."""

import numpy as np
import pytest

import qjax
from experiments import exact_chains as exact
from qjax import fractional, multirate, resource

UNLIKE = {3: 5 / 15, 4: 3 / 15, 7: 7 / 15}, {5: 1.0}


def test_the_exact_chains_give_the_classical_formulas():
    erlang_b, erlang_c = float(qjax.erlang_b(0.01, 6)), float(qjax.erlang_c(2.0, 4))
    assert exact.signals(0.01, 3, {2: 1}, {2: 1}, 9, 13, 0) == pytest.approx(
        {"blocking": erlang_b, "termination": 0}, rel=1e-9, abs=0
    )
    assert exact.overflow([[0.01]], [1], [4], 2)["lost_share"] == pytest.approx(erlang_b, rel=1e-9, abs=0)
    assert exact.queue(2.0, {3: 1}, 14) == pytest.approx({"waiting": erlang_c, "mean_wait": erlang_c / 2}, rel=1e-9)


def test_the_chain_with_signals_drops_too_few_in_a_small_cell_with_unlike_laws():
    cells = [(2.4, 3, *UNLIKE, 8, 20, 0), (2.4, 3, UNLIKE[0], UNLIKE[0], 8, 20, 0), (2.4, 0, *UNLIKE, 8, 20, 0)]
    real = [exact.signals(*cell) for cell in cells]
    found = resource.signals_chain(
        arrival_rate=2.4,
        service_rate=1,
        signal_rate=[cell[1] for cell in cells],
        demand=exact.table(UNLIKE[0]),
        signal_demand=np.array([exact.table(cell[3]) for cell in cells]),
        servers=8,
        capacity=20,
    )
    assert real[0]["termination"] == pytest.approx(0.01995, abs=5e-6)
    assert found.termination[0] / real[0]["termination"] == pytest.approx(0.78, abs=0.005)
    assert found.termination[1] == pytest.approx(real[1]["termination"], rel=0.03)
    assert found.blocking[2] == pytest.approx(real[2]["blocking"], rel=1e-12)  # with no signals it is exact
    np.testing.assert_allclose(found.blocking, [cell["blocking"] for cell in real], rtol=0.07)


@pytest.mark.slow
def test_the_overflow_chain_follows_rare_losses():
    network = {"demands": [1, 2], "capacities": [5, 3], "secondary_capacity": 7}
    loads = np.array([1, 0.1, 0.02])[:, None, None] * [[2.0, 1.0], [1.0, 0.7]]
    real = np.array([exact.overflow(point, **network)["lost_share"] for point in loads])
    assert real[-1] < 1e-8
    found = multirate.overflow_chain(loads=loads, queues=0, **network).lost_share
    assert np.all(np.abs(found / real - 1) < [0.06, 0.18, 0.33])


@pytest.mark.slow
def test_the_queue_follows_rare_waits():
    demand, loads = {2: 0.6, 5: 0.4}, np.array([2.0, 0.1, 0.003])
    real = [exact.queue(load, demand, 16) for load in loads]
    assert real[-1]["waiting"] < 1e-8
    found = fractional.queue(load=loads, demand=exact.table(demand), capacity=16)
    np.testing.assert_allclose(found.waiting, [point["waiting"] for point in real], rtol=0.01)
    np.testing.assert_allclose(found.mean_wait, [point["mean_wait"] for point in real], rtol=0.1)
