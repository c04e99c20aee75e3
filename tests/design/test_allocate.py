"""One budget for many rows, against enumeration and an integer programme."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import qjax
from experiments.design import oracles
from qjax import design
from qjax.design.tasks.allocate import knapsack

LOADS = np.array([[12, 1.5], [20, 0.4], [5, 2.5], [30, 3.0]])
LINKS = {"loads": LOADS, "demands": [1, 8]}
OPTIONS = np.arange(16, 80, 5)


def allocate(fixed=LINKS, **changes):
    given = {"budget": 200, "options": OPTIONS, "minimize": "blocking"} | changes
    return design.allocate("multirate.link", "capacity", fixed, **given)


@pytest.fixture(scope="module")
def blocking():
    """With axes (row, capacity, class), from the direct call."""
    return np.asarray(qjax.multirate.link(loads=LOADS[:, None], demands=[1, 8], capacity=np.arange(80)).blocking)


def enumerated(prices, losses, budget):
    """The least total loss of all plans within the budget. Both arguments have a list for each row."""
    cost, loss = (sum(np.ix_(*map(np.asarray, rows))) for rows in (prices, losses))
    return loss[cost <= budget + 1e-9].min()


def random_knapsack(rng, shape):
    prices = rng.integers(0, 30, shape) * rng.choice([1, rng.uniform(0.5, 2)], (shape[0], 1))
    losses = np.exp(-prices / rng.uniform(3, 20, (shape[0], 1)) + 0.3 * rng.standard_normal(shape)).round(2)
    losses[:, 1:][rng.random(shape)[:, 1:] < 0.2] = np.inf
    steps = knapsack.hull_steps(prices, losses)
    return prices, losses, steps, round(rng.uniform(steps.cost[0], 1.05 * steps.cost[-1]) + 0.5)


def test_the_knapsack_equals_enumeration_and_no_plan_lies_below_its_curve():
    rng = np.random.default_rng(0)
    for _ in range(300):
        prices, losses, steps, budget = random_knapsack(rng, rng.integers(1, 7, 2))
        choice, rows = knapsack.choose(prices, losses, steps, budget + 1e-9), np.arange(len(prices))
        best = enumerated(prices, losses, budget)
        assert losses[rows, choice.option].sum() == pytest.approx(best, rel=1e-12) and choice.gap == 0
        assert prices[rows, choice.option].sum() <= budget + 1e-9
        assert np.interp(budget, steps.cost, steps.loss) <= best + 1e-12


def test_a_larger_knapsack_equals_the_integer_programme_and_a_search_cut_short_bounds_its_gap(monkeypatch):
    rng, gaps = np.random.default_rng(1), []
    for _ in range(5):
        prices, losses, steps, budget = random_knapsack(rng, (60, 8))
        best = oracles.best_allocation(prices, losses, budget)
        for plans in (2**14, 1):
            monkeypatch.setattr(knapsack, "_MAX_PLANS", plans)
            choice = knapsack.choose(prices, losses, steps, budget)
            reached = losses[np.arange(60), choice.option].sum()
            assert best - 1e-9 <= reached <= best + choice.gap + 1e-9
            gaps.append(choice.gap)
    assert not any(gaps[::2]) and any(gaps[1::2])


@pytest.mark.parametrize(
    ("weights", "by_row_and_class"),
    [(1, 1), ([1, 8], [1, 8]), ([1, 2, 3, 4], [[1], [2], [3], [4]]), (LOADS, LOADS), ("loads", LOADS)],
)
def test_links_equal_enumeration(blocking, weights, by_row_and_class):
    costs, limit = np.array([1, 1.3, 0.7, 1]), 0.5
    losses = (blocking[:, OPTIONS] * np.broadcast_to(by_row_and_class, (4, 2))[:, None]).sum(2)
    losses[blocking[:, OPTIONS].max(2) > limit] = np.inf
    for budget in (140, 171.5, 230, 1000):
        found = allocate(budget=budget, weights=weights, costs=costs, limits={"blocking": limit})
        assert found.objective == pytest.approx(enumerated(costs[:, None] * OPTIONS, losses, budget), rel=1e-12)
        assert found.cost == pytest.approx(found.value @ costs) and found.cost <= budget
        assert found.gap == 0 and found.feasible.all()
        np.testing.assert_allclose(found.metrics.blocking, blocking[range(4), found.value], rtol=1e-12)
    assert found.prices == {"budget": 0} and "would buy nothing more" in found.summary


def test_a_row_starts_from_what_it_has(blocking):
    installed = [30, 41, 20, 79]
    own = [[has, *OPTIONS[has < OPTIONS]] for has in installed]
    best = enumerated(own, [blocking[row, values].sum(1) for row, values in enumerate(own)], sum(installed) + 37)
    listed, added = allocate(options=own, budget=sum(installed) + 37), allocate(installed=installed, budget=37)
    assert listed.objective == pytest.approx(best) == added.objective
    np.testing.assert_array_equal(added.spent, listed.value - installed)
    np.testing.assert_allclose(added.baseline.blocking, blocking[range(4), installed])
    in_column = allocate(
        {"demands": [1, 8]}, points={"loads": LOADS, "options": own}, options=None, budget=listed.budget
    )
    np.testing.assert_array_equal(in_column.value, listed.value)


def test_the_rank_the_price_and_the_curve_follow_a_growing_budget():
    loads = np.array([4.0, 15, 0.5, 9])
    given = {"options": range(1, 30), "minimize": "erlang_b", "weights": "load"}
    found = design.allocate("erlang_b", "servers", {"load": loads}, budget=30, **given)
    lost = loads[:, None] * np.asarray(qjax.erlang_b(loads[:, None], np.arange(1, 30)))
    gains = np.sort(-np.diff(lost).ravel())[::-1]  # the lost traffic is convex, so the best single servers are bought
    assert found.rank.tolist() == [2, 0, 3, 1]
    assert found.prices["budget"] == pytest.approx(-gains[26])
    np.testing.assert_allclose(found.curve.objective[:40], lost[:, 0].sum() - np.append(0, gains.cumsum())[:40])
    curve, cheapest, plan = found.plot().axes[0].lines
    assert plan.get_xydata().tolist() == [[30, found.objective]] and curve.get_xdata()[0] == cheapest.get_xdata() == 4
    assert "problem [1]: 1 -> " in pickle.loads(pickle.dumps(found)).summary


def test_a_budget_below_the_cheapest_plan_is_refused_with_its_cost(blocking):
    cheapest = OPTIONS[(blocking[:, OPTIONS].max(2) <= 0.2).argmax(1)].sum()
    assert allocate(budget=cheapest, limits={"blocking": 0.2}).cost == cheapest
    with pytest.raises(ValueError, match=f"the cheapest plan that meets the limits costs {cheapest}$"):
        allocate(budget=cheapest - 1, limits={"blocking": 0.2})


def test_a_bad_row_is_skipped_and_one_that_cannot_meet_its_limits_comes_nearest(blocking):
    cells = pd.DataFrame({"V": [12, np.nan, 5, 30], "loads.1": LOADS[:, 1], "Worth": [1, 1, 2, 1]}, list("abcd"))
    given = {"points": cells, "columns": {"loads.0": "V", "weights": "Worth"}, "limits": {"blocking": 0.02}}
    with pytest.warns(qjax.SweepWarning, match="row b"):
        found = allocate({"demands": [1, 8]}, **given)
    table = qjax.table(found)
    assert table.feasible.tolist() == [True, False, True, False] and table.capacity["d"] == OPTIONS[-1]
    assert list(table)[:6] == ["V", "loads.1", "Worth", "capacity", "spent", "rank"]
    assert found.objective == pytest.approx(np.nansum((table["blocking.0"] + table["blocking.1"]) * cells.Worth))
    assert found.violations[0].problem == (3,) and "In 1 of the rows no option meets the limits" in found.summary


def test_a_function_with_real_options_over_a_grid_leaves_out_options_with_no_value():
    def wait(load, speed):
        return np.inf if speed <= load else 1 / (speed - load)

    speeds, given = [1.0, 1.5, 2.5, 4.25], {"minimize": "wait", "budget": 8.5, "grid": {"load": [0.5, 1, 2, 5]}}
    with pytest.warns(qjax.SweepWarning, match="load = 5: wait has no finite value"):
        found = design.allocate(wait, "speed", options=speeds, **given)
    plans = [plan for plan in itertools.product(speeds, repeat=3) if sum(plan) <= 8.5]
    assert found.objective == pytest.approx(min(sum(map(wait, [0.5, 1, 2], plan)) for plan in plans))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budget": [100, 200]}, "budget must be one number"),
        ({"budget": -1}, "budget must be"),
        ({"options": []}, "options must list"),
        ({"options": 40}, "options must list"),
        ({"options": None}, "options is missing"),
        ({"options": [-8, 40]}, "an option of capacity must be"),
        ({"options": [[8, 40]] * 3}, r"do not broadcast: .*options \(3,\)"),
        ({"weights": [1, 2, 3]}, r"do not broadcast: .*weights \(3,\)"),
        ({"weights": "lodes"}, "name an argument of multirate.link"),
        ({"costs": -1}, "costs must be"),
        ({"minimize": "bloking"}, "Did you mean 'blocking'"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        allocate(**change)


def test_a_plain_limit_is_for_the_only_metric():
    cells = {"fixed": {"load": [5.0, 10]}, "options": range(1, 30), "minimize": "erlang_b", "limits": 0.05}
    assert design.allocate("erlang_b", "servers", budget=24, **cells).value.tolist() == [9, 15]
    with pytest.raises(ValueError, match="cheapest plan that meets the limits costs 24"):
        design.allocate("erlang_b", "servers", budget=23, **cells)
