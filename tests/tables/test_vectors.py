"""A list of columns gives the entries of a vector, inside a law or for a plain function too."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pytest

import qjax
from qjax import dist, radio
from qjax.cli import main

ROWS = np.array([[0.25, 0.75], [0.9, 0.1]])
POINTS = {"a": ROWS[:, 0], "b": ROWS[:, 1]}
CELL = {"loads": [1.5], "servers": 4, "capacity": 5}


def radio_law(shares):
    return radio.demand(shares, [1e5, 3e5], 3e5)


def blocking(law, **changes):
    return float(qjax.resource.loss(**CELL | changes, demands=[law]).blocking[0])


@pytest.mark.parametrize(
    ("key", "law"),
    [("demands.0.shares", radio_law), ("demands.0.probabilities", dist.Table)],
)
def test_a_vector_inside_a_law(key, law):
    fixed, table = CELL | {"demands": [law([0.5, 0.5])]}, {"points": POINTS, "columns": {key: ["a", "b"]}}
    found = qjax.sweep(qjax.resource.loss, fixed=fixed, **table)
    np.testing.assert_allclose(found.blocking[:, 0], [blocking(law(row)) for row in ROWS], rtol=1e-12)


def test_a_search_takes_a_vector_inside_a_law():
    fixed = {"loads": [1.5], "servers": 9, "demands": [radio_law([1, 1])]}
    table = {"points": POINTS, "columns": {"demands.0.shares": "a .. b"}}
    found = qjax.design.smallest(qjax.resource.loss, "capacity", {"blocking": 0.05}, fixed, high=16, **table)
    for row, capacity in zip(ROWS, found.value, strict=True):
        fewer, enough = (blocking(radio_law(row), servers=9, capacity=capacity + k) for k in (-1, 0))
        assert fewer > 0.05 >= enough


def test_a_scenario_may_leave_the_vector_of_a_law_to_its_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.csv").write_text("a,b\n0.25,0.75\n0.9,0.1\n")
    (tmp_path / "s.toml").write_text(
        'model = "resource.loss"\n[columns]\n"demands.0.shares" = ["a", "b"]\n[fixed]\nloads = [1.5]\nservers = 4\n'
        'capacity = 5\ndemands = [{ kind = "RadioDemand", block_rates = [1e5, 3e5], bitrate = 3e5 }]\n'
    )
    assert main(["sweep", "s.toml", "--points", "p.csv", "-o", "o.csv"]) == 0
    found = np.genfromtxt("o.csv", delimiter=",", names=True)["blocking0"]
    np.testing.assert_allclose(found, [blocking(radio_law(row)) for row in ROWS], rtol=1e-9)


def test_a_plain_function_needs_no_dummy_for_a_vector():
    def weighted(loads: Sequence[float], scale=2.0):
        return scale * jnp.dot(jnp.asarray(loads), jnp.array([1.0, 10.0]))

    def with_a_default(loads: Sequence[float] = (1, 2, 3)):
        return sum(loads)

    def mean_blocks(demand):
        return demand.mean

    table = {"points": POINTS, "columns": {"loads": ["a", "b"]}}
    found = qjax.sweep(weighted, **table, gradients=["loads.1"])
    np.testing.assert_allclose(found["weighted"], [15.5, 3.8])
    with pytest.raises(ValueError, match="only a part of 'loads'"):
        qjax.sweep(with_a_default, **table)
    found = qjax.sweep(
        mean_blocks, fixed={"demand": radio_law([1, 1])}, points=POINTS, columns={"demand.shares": "a .. b"}
    )
    np.testing.assert_allclose(found.mean_blocks, [1.5, 2.8])
