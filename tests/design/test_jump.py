"""Jump tables against the linear programme, and the network that learns them."""

import re

import jax
import numpy as np
import pytest

import qjax
from experiments.design import oracles, quality, train_policy
from qjax import design
from qjax._backend import devices, machine
from tests.helpers import reference

SYSTEM = {"high_rate": 0.5, "low_rate": 0.45, "service_rate": 1, "high_buffer": 8, "low_buffer": 8}
COUNT = 12  # every batch has this length, so that all share one compilation


def test_random_problems_reach_the_linear_programmes_optimum():
    np.testing.assert_allclose(quality.jump_gaps(8, 8, COUNT), 0, atol=1e-6)


def random_rates(seed):
    rng = np.random.default_rng(seed)
    load, share = rng.uniform(0.6, 1.6, COUNT), rng.uniform(0.1, 0.9, COUNT)
    return {"high_rate": np.append(0, load * share)[:COUNT], "low_rate": load * (1 - share)}


@pytest.mark.parametrize(
    ("weights", "sides"),
    [
        ({"low_loss": 1}, {"high_loss": 1}),
        ({"low_loss": 1, "mean_high": 0.02, "high_throughput": -0.1}, {}),
        ({"high_loss": 1}, {"low_loss": 1}),
        ({"low_loss": 1}, {"high_delay": 1}),
        ({"mean_high": 1}, {"low_delay": 1}),
        ({"overall_delay": 1}, {"low_loss": 1}),
        ({"low_delay": 1}, {"high_delay": 1}),
        ({"low_loss": 1}, {"high_loss": 1, "low_throughput": -1}),
        ({"low_loss": 1}, {"high_loss": 1, "high_delay": 1, "mean_low": 1}),
    ],
)
def test_objectives_limits_and_prices_of_every_kind_are_the_linear_programmes(weights, sides, monkeypatch):
    monkeypatch.delattr("qjax.design.tasks.jump.solving.descend_to")
    rates, rng = random_rates(len(weights) + len(sides)), np.random.default_rng(len(str(sides)))
    tables = rng.random((COUNT, 8, 9)) * rng.random((COUNT, 1, 1))
    reached = qjax.priority.exact(**SYSTEM | rates, jump=tables)._asdict()
    bounds = {name: np.asarray(reached[name]) * rng.uniform(0.7, 1.1, COUNT) ** sign for name, sign in sides.items()}
    limits = {name: {"max" if sign > 0 else "min": bounds[name]} for name, sign in sides.items()}
    found = design.jump_probabilities(**SYSTEM | rates, minimize=weights, limits=limits)

    assert found.converged.all()
    for row in range(COUNT):
        own = [(name, sign, bounds[name][row]) for name, sign in sides.items()]
        best, prices = oracles.any_jump_programme(rates["high_rate"][row], rates["low_rate"][row], 8, 8, weights, own)
        assert found.feasible[row] == np.isfinite(best)
        np.testing.assert_allclose([found.prices[name][row] for name in sides], prices, rtol=1e-6, atol=1e-8)
        if found.feasible[row]:
            assert found.objective[row] == pytest.approx(best, rel=1e-7, abs=1e-12)
            assert found.threshold.gap[row] >= 0 or not found.threshold.feasible[row]


def test_a_delay_that_cannot_be_met_is_as_short_as_it_can_be():
    rates = random_rates(0)
    found = design.jump_probabilities(**SYSTEM | rates, limits={"overall_delay": 0.5})
    least = [
        oracles.any_jump_programme(*pair, 8, 8, {"overall_delay": 1}, [])[0]
        for pair in zip(*rates.values(), strict=True)
    ]
    assert not found.feasible.any()
    np.testing.assert_allclose(found.metrics.overall_delay, least, rtol=1e-7)


def test_a_limit_that_hangs_on_a_chance_next_to_1_is_met(monkeypatch):
    """In light traffic nearly every L-call jumps, and the very few that do not set the delay of the L-buffer."""
    monkeypatch.delattr("qjax.design.tasks.jump.solving.descend_to")
    rates = {"high_rate": np.geomspace(1e-5, 0.1, COUNT), "low_rate": np.geomspace(1e-5, 0.02, COUNT)}
    found = design.jump_probabilities(**SYSTEM | rates, limits={"low_delay": np.geomspace(1.01, 3, COUNT)})
    assert found.feasible.all() and (found.objective < found.baseline.low_loss).all()


def test_rates_of_zero_and_limits_that_are_only_just_met(monkeypatch):
    monkeypatch.delattr("qjax.design.tasks.jump.solving.descend_to")
    rates = {"high_rate": np.resize([0, 0.5, 0, 1e-3, 0.5, 3], COUNT), "low_rate": np.resize([0.9, 0, 0, 0.45], COUNT)}
    never = qjax.priority.exact(**SYSTEM | rates, jump=np.zeros((COUNT, 8, 9)))
    found = design.jump_probabilities(**SYSTEM | rates, limits={"high_loss": np.asarray(never.high_loss)})
    assert found.feasible.all() and found.converged.all() and (found.objective <= never.low_loss).all()
    # With no H-calls and none to be lost, L-calls may fill the H-buffer but for its last place.
    assert found.objective[0] == pytest.approx(oracles.best_low_loss(0, 0.9, 8, 8, 0), rel=1e-7)


@pytest.mark.slow
def test_losses_far_below_what_the_programme_resolves_match_enumeration():
    """With buffers of 2 and 1 there are 16 tables, and the optimum lies on their lower convex hull."""
    small, rates = {"service_rate": 1, "high_buffer": 2, "low_buffer": 1}, {"high_rate": 1e-9, "low_rate": 3e-9}
    every = qjax.priority.exact(**small, **rates, jump=1.0 * np.indices((2,) * 4).reshape(4, -1).T.reshape(-1, 2, 2))
    high, low = np.asarray(every.high_loss), np.asarray(every.low_loss)
    limit = 5e-18
    within, beyond = np.ix_(np.flatnonzero(high <= limit), np.flatnonzero(high > limit))
    share = (limit - high[within]) / (high[beyond] - high[within])
    best = ((1 - share) * low[within] + share * low[beyond]).min()
    found = design.jump_probabilities(**small, **rates, limits={"high_loss": limit})
    assert found.feasible and found.objective == pytest.approx(best, rel=1e-6, abs=0)


@pytest.mark.slow
def test_the_descent_takes_the_rows_at_which_policy_iteration_breaks_down():
    small = {"high_rate": 0.3, "service_rate": 1, "high_buffer": 1, "low_buffer": 1}
    found = design.jump_probabilities(**small, low_rate=[0.4, 0, 0.2], minimize="low_delay", limits={"high_loss": 0.3})
    best = [
        oracles.any_jump_programme(0.3, rate, 1, 1, {"low_delay": 1}, [("high_loss", 1, 0.3)]) for rate in (0.4, 0.2)
    ]
    np.testing.assert_allclose(found.objective, [best[0][0], 1, best[1][0]], rtol=1e-9)
    assert found.feasible.all() and found.history.objective.shape == (3, 51)


@pytest.mark.slow
def test_chunks_on_an_accelerator_give_the_tables_of_the_cpu(monkeypatch):
    problems = SYSTEM | random_rates(1) | {"limits": {"high_loss": 0.05}}
    on_cpu = design.jump_probabilities(**problems)
    monkeypatch.setattr(devices, "HOST", "none")
    monkeypatch.setattr("qjax.design.tasks.jump.solving._ACCELERATOR_BLOCK", 4)
    found = design.jump_probabilities(**problems)
    np.testing.assert_allclose(found.objective, on_cpu.objective, rtol=1e-10)
    np.testing.assert_array_equal(found.threshold.thresholds, on_cpu.threshold.thresholds)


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
    np.testing.assert_allclose(curve.objective[curve.feasible], best, rtol=1e-8)
    assert curve.designs.violations[0] == ("high_loss", pytest.approx(1e-3), pytest.approx(floor), (1,))
    assert "high_loss must be at most 0.001, and the best value reached is 0.00195695" in repr(curve.designs)
    assert "(limits not met)" in repr(curve)
    assert len(curve.plot().axes[0].lines) == 3


def test_the_price_of_the_limit_is_the_linear_programmes(curve):
    prices, met = curve.designs.prices["high_loss"], curve.feasible
    exact = [oracles.jump_programme(0.5, 0.45, 8, 8, limit)[1] for limit in curve.values[met]]
    np.testing.assert_allclose(prices[met], exact, rtol=1e-6, atol=1e-9)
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
    short = design.jump_probabilities(**problems, steps=2, progress=True)
    assert not short.converged.any() and "Try steps = 8" in short.summary
    assert "jump_probabilities: 100%" in capsys.readouterr().err

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("qjax.design.reports.progress.Watch.advance", interrupt)
    with pytest.raises(KeyboardInterrupt, match="Best answer so far: jump = ") as stopped:
        design.jump_probabilities(**problems)
    reached = qjax.priority.exact(**SYSTEM, jump=stopped.value.best["jump"][0]).low_loss
    assert stopped.value.best["low_loss"][0] == pytest.approx(float(reached), rel=0.01)


def test_a_grid_gives_a_map_of_the_threshold_and_a_table_that_opens_with_inputs_and_metrics(curve):
    limits, fixed = [0.01, 1e-3, 0.05], {key: SYSTEM[key] for key in ("service_rate", "high_buffer", "low_buffer")}
    grid = {"high_rate": [0.2, 0.3, 0.4, 0.5], "low_rate": [0.45], "limits.high_loss": limits}
    found = design.jump_probabilities(**fixed, grid=grid)
    assert found.jump.shape == (4, 1, 3, 8, 9) and found.objective[3, 0, 0] == pytest.approx(curve.objective[0])
    assert "For high_rate = 0.5, low_rate = 0.45, limits.high_loss = 0.01:" in found.summary

    table = qjax.table(found)
    assert list(table)[:6] == [*grid, "objective", "high_loss", "low_loss"] and list(table)[-1] == "jump.7.8"
    assert list(qjax.table(curve.designs))[:4] == [*grid, "objective"]
    panel = found.plot().axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("high_rate", "limits.high_loss")
    drawn = panel.collections[0].get_array()
    assert drawn[1, 3] == 5 and drawn.mask[0, 3]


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
        ({"grid": {"high_buffer": [4, 8]}}, "high_buffer sets the shape"),
        ({"steps": 0}, "steps must be"),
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
