"""The searches accept every number of every model, and values below 0 where those are valid."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import qjax
from qjax import design
from qjax._declare import Number
from qjax.design.tasks import extremes
from qjax.models import catalogue

MODELS = [model for model in catalogue().values() if model.example and not model.name.startswith("simulate.")]
SIZES = [(model, name) for model in MODELS for name in model.sizes if name in model.example]
COVERAGE = {"exponent": 3.5, "shadowing": 7.0, "thresholds": [-6, 0]}


def limits_for(model):
    return {next(iter(model.fields)): 0.5}


class LineIsReady(Exception):
    pass


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_a_search_over_any_single_number_or_size_has_a_rising_line(model, monkeypatch):
    def stop(trials, line, *_):
        raise LineIsReady(line)

    monkeypatch.setattr(extremes, "solve_all", stop)
    for name, kind in model.parameters.items():
        if isinstance(kind, Number) and name in model.example and (name in model.sizes or not kind.axes):
            with pytest.raises(LineIsReady) as ready:
                design.smallest(model, name, limits_for(model), model.example, high=20)
            rungs = np.concatenate(ready.value.args[0].ladder)
            assert np.all(np.diff(rungs) > 0) and rungs[-1] <= 20, name


@pytest.mark.slow
@pytest.mark.parametrize(("model", "name"), SIZES, ids=lambda value: getattr(value, "name", value))
def test_required_traces_for_every_size(model, name):
    found = jax.eval_shape(lambda: design.required(model, name, limits_for(model), model.example, high=8))
    assert found.shape == ()


def test_the_least_capacity_for_random_demands_is_the_first_that_meets_the_limit():
    cell = {"loads": [5.0], "demands": [qjax.dist.Geometric(mean=3)], "servers": 20}
    least = 1 + np.argmax(qjax.resource.loss(**cell, capacity=np.arange(1, 41)).blocking[:, 0] <= 0.02)
    assert design.smallest("resource.loss", "capacity", {"blocking": 0.02}, cell).value == least
    assert np.ceil(design.required("resource.loss", "capacity", {"blocking": 0.02}, cell, high=40)) == least


@pytest.mark.parametrize("span", [{}, {"low": -50, "high": 50}, {"low": -50, "high": -1, "costly": True}])
def test_the_least_sinr_may_be_below_zero(span):
    expected = brentq(lambda sinr: qjax.radio.coverage(edge_sinr=sinr, **COVERAGE).outage - 0.2, -50, 50)
    found = design.smallest("radio.coverage", "edge_sinr", {"outage": 0.2}, COVERAGE, **span)
    assert found.value == pytest.approx(expected, rel=1e-8) and expected < -5 and found.converged


@pytest.mark.parametrize("costly", [False, True])
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("root", [-700.5, -3.25, 0.0, 2.5])
def test_a_function_is_searched_below_zero_if_low_says_so(root, whole, costly):
    span = {"low": -1000, "high": 10, "whole": whole, "costly": costly}
    least = design.smallest(lambda x: 1 + (root - x), "x", 1, **span).value
    greatest = design.largest(lambda x: 1 + (x - root), "x", 1, **span).value
    expected = (np.ceil(root), np.floor(root)) if whole else (root, root)
    assert (least, greatest) == pytest.approx(expected, abs=1e-8)


def test_one_number_in_fixed_does_not_turn_the_required_agents_into_a_factor():
    day = {"calls": [20.0, 40.0], "period": 900, "handle_time": 240, "within": 20, "max_present": 63}
    found = [
        design.required("call_centre_day", "agents", {"service_level": 0.8}, day | agents, high=50)
        for agents in ({}, {"agents": 7})
    ]
    assert found[0] == found[1] and 11 < found[0] < 15


@pytest.mark.slow
def test_where_limits_cannot_be_met_the_nearest_size_does_not_shut_all_traffic_out():
    cell = {"arrival_rate": 3, "service_rate": 1, "signal_rate": 2, "servers": 12, "bitrate": 2}
    cell |= {"shares": [1, 2], "block_rates": [0, 1]}
    found = design.smallest("radio.cell", "capacity", {"blocking": 0.01, "termination": 0.01}, cell, high=30)
    assert not found.feasible and found.metrics.blocking == pytest.approx(1 / 3, rel=0.01)  # the share in outage


def test_an_empty_array_of_limits_is_named():
    with pytest.raises(ValueError, match="the table of problems is empty"):
        design.smallest(qjax.erlang_b, "servers", np.array([]), {"load": 20})
