"""Jump tables against the linear programme, and the network that learns them."""

import re

import jax
import numpy as np
import pytest

import qjax
from experiments.design import oracles, quality, train_policy
from qjax import design
from qjax._backend import machine
from tests.helpers import reference

SYSTEM = {"high_rate": 0.5, "low_rate": 0.45, "service_rate": 1, "high_buffer": 8, "low_buffer": 8}
COUNT = 12  # every batch has this length, so that all share one compilation


@pytest.mark.slow
def test_random_problems_reach_the_linear_programmes_optimum():
    np.testing.assert_allclose(quality.jump_gaps(8, 8, COUNT), 0, atol=1e-4)


@pytest.fixture(scope="module")
def curve():
    limits = np.append(0.01, np.geomspace(1e-3, 0.1, COUNT - 1))
    with jax.enable_x64(False):
        return design.trade_off(
            design.jump_probabilities,
            "high_loss",
            limits,
            **SYSTEM | {"high_rate": [0.5] * COUNT, "low_rate": [0.45] * COUNT},
        )


def test_the_reference_table_keeps_its_digits_outside_float64(curve):
    [(_, expected)] = reference("best jump table")
    assert curve.objective[0] == pytest.approx(expected["low_loss"], rel=1e-6)
    fresh = qjax.priority.exact(**SYSTEM, jump=curve.designs.jump[0])
    assert fresh.high_loss <= 0.01
    assert curve.designs.metrics.low_loss[0] == pytest.approx(float(fresh.low_loss), rel=1e-13)


def test_a_trade_off_follows_the_optimum_and_names_what_cannot_be_met(curve):
    floor = float(qjax.priority.exact(**SYSTEM, jump=0).high_loss)
    np.testing.assert_array_equal(curve.feasible, curve.values >= floor)
    best = [oracles.best_low_loss(0.5, 0.45, 8, 8, limit) for limit in curve.values[curve.feasible]]
    np.testing.assert_allclose(curve.objective[curve.feasible], best, rtol=1e-4)
    assert curve.designs.violations[0] == ("high_loss", pytest.approx(1e-3), pytest.approx(floor), (1,))
    assert "high_loss must be at most 0.001, and the best value reached is 0.00195695" in repr(curve.designs)
    assert "(limits not met)" in repr(curve)
    assert len(curve.plot().axes[0].lines) == 3


def test_the_price_of_the_limit_is_the_linear_programmes(curve):
    prices, met = curve.designs.prices["high_loss"], curve.feasible
    exact = [oracles.jump_programme(0.5, 0.45, 8, 8, limit)[1] for limit in curve.values[met]]
    np.testing.assert_allclose(prices[met], exact, rtol=0.01, atol=1e-9)
    assert np.isnan(prices[~met]).all() and prices[-1] == 0


def test_the_summary_gives_the_rule_and_each_metric_beside_no_jumps(curve):
    plain = qjax.priority.exact(**SYSTEM, jump=0)
    np.testing.assert_allclose(curve.designs.baseline.low_loss, plain.low_loss, rtol=1e-12)
    first, second, *_, last = curve.designs.summary.split("\n\n")
    assert "with 0 to 7 calls in the L-buffer, never" in first and "holds fewer than 5" in first
    assert re.search(r"low_loss +14.3% -> 8.05%", first) and re.search(r"low_delay +9.52 -> 15", first)
    assert "Loosening the limit of 0.01 on high_loss by 0.0001 would lower low_loss by about 0.000264" in first
    assert "The limits are not met" in second and "No limit binds" in last


def test_a_search_cut_short_says_what_to_try_and_ctrl_c_leaves_the_best_table(curve, monkeypatch, capsys):
    problems = SYSTEM | {"high_rate": [0.5] * COUNT, "low_rate": [0.45] * COUNT}
    short = design.jump_probabilities(**problems, steps=50, progress=True)
    assert not short.converged.any() and "Try steps = 200" in short.summary
    assert "jump_probabilities: 100%" in capsys.readouterr().err

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("qjax.design.reports.progress.Watch.advance", interrupt)
    with pytest.raises(KeyboardInterrupt, match="Best answer so far: jump = ") as stopped:
        design.jump_probabilities(**problems)
    reached = qjax.priority.exact(**SYSTEM, jump=stopped.value.best["jump"][0]).low_loss
    assert stopped.value.best["low_loss"][0] == pytest.approx(float(reached), rel=0.01)


def test_the_threshold_policy_is_deployable_and_costed(curve):
    policy, met = curve.designs.threshold, curve.feasible
    np.testing.assert_array_equal(policy.jump, np.arange(8)[:, None] < policy.thresholds[:, None])
    np.testing.assert_array_equal(policy.thresholds[0], [0] * 8 + [5])
    fresh = qjax.priority.exact(**SYSTEM, jump=policy.jump[0])
    assert policy.gap[0] == pytest.approx(float(fresh.low_loss) / curve.objective[0] - 1)
    assert policy.feasible[met].all() and (policy.gap[met] >= 0).all()


@pytest.mark.slow
def test_a_weighted_sum_under_a_lower_limit_beats_every_table_of_a_fine_grid():
    small = SYSTEM | {"high_buffer": 1, "low_buffer": 1}
    weights, limits = (
        {"low_delay": 1, "high_throughput": -2},
        {"low_throughput": design.at_least(0.1), "high_loss": 0.4},
    )
    found = design.jump_probabilities(**small, minimize=weights, limits=limits)
    grid = qjax.priority.exact(**small, jump=np.indices((201, 201)).reshape(2, -1).T[:, None] / 200)
    met = (grid.low_throughput >= 0.1) & (grid.high_loss <= 0.4)
    best = float((grid.low_delay - 2 * grid.high_throughput)[met].min())
    assert found.feasible is True and found.converged is True
    assert best - 0.01 < found.objective <= best + 1e-6
    assert found.prices.keys() == limits.keys() and repr(found).startswith("An L-call jumps")
    assert found.plot().axes[0].images and found.plot_convergence().axes[0].lines


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"minimize": "low_los"}, "Did you mean 'low_loss'"),
        ({"limits": {"high_loss": np.nan}}, "limit on high_loss must be a number"),
        ({"limits": {"high_loss": {"most": 1}}}, "unknown key 'most'"),
        ({"limits": 0.01}, "must be a dict by metric"),
        ({"high_rate": -1}, "high_rate must be"),
        ({"high_rate": [1, 2], "limits": {"high_loss": [0.1, 0.2, 0.3]}}, "do not broadcast"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        design.jump_probabilities(**SYSTEM | change)


def test_a_batch_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(machine, "memory_limit", lambda: 2**27)
    with pytest.raises(machine.TooLargeError, match=r"100,000 problems would need .* Solve fewer at once"):
        design.jump_probabilities(**SYSTEM | {"high_rate": np.linspace(0.1, 0.5, 100_000)})


@pytest.mark.slow
def test_a_network_trained_in_float32_comes_near_the_optimum():
    with jax.enable_x64(False):
        report = train_policy.experiment(buffer=3, steps=600, cases=20)
    assert report.losses.dtype == np.float32
    assert -1e-5 < report.gaps["network"].min() < report.gaps["network"].mean() < 0.01
    assert report.gaps["network"].mean() < report.gaps["no jumps"].mean() / 3
