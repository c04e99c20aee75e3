"""Capacity splits against enumeration. Every call has one shape, and so one compilation."""

import numpy as np
import pytest
import scipy.stats

import qjax
from experiments.design import oracles, quality
from qjax import design, multirate
from qjax.design.tasks.split.budget import Budget
from qjax.design.tasks.split.search import SplitSearch
from tests.helpers import reference

COUNT = 10
PROBLEMS = quality.split_problems(2, (1, 2, 3), 30, COUNT, seed=1)
PROBLEMS["queues"][0] = 10


@pytest.fixture
def unchecked(monkeypatch):
    """Leaves out the check on the chain, which only warns and takes longer than the search."""
    monkeypatch.setattr("qjax.design.tasks.split.on_paper.check_on_chain", lambda *_: None)


@pytest.mark.usefixtures("unchecked")
@pytest.mark.slow
def test_random_problems_with_and_without_limits_match_enumeration():
    limits = {
        "secondary_blocking": np.resize([1, 0.2, 1], COUNT)[:, None],
        "primary_blocking": np.resize([1, 1, 0.3], COUNT)[:, None, None],
    }
    np.testing.assert_allclose(quality.split_gaps(PROBLEMS, limits), 0, atol=1e-9)


@pytest.mark.usefixtures("unchecked")
def test_the_reference_split_and_requests_that_cannot_be_met():
    [(inputs, expected)] = reference("best capacity split")
    same = {key: [inputs[key]] * COUNT for key in ("loads", "queues")}
    budget = np.array([45, 8, 9, 45, *range(20, 26)])
    limits = quality.NO_LIMITS | {"primary_blocking": np.where(np.arange(COUNT) == 3, 1e-6, 1)[:, None, None]}
    found = design.capacity_split(**inputs | same | {"budget": budget}, limits=limits)

    assert [*found.capacities[0], found.secondary_capacity[0]] == expected["split"]
    assert found.metrics.lost_share[0] == pytest.approx(expected["lost_share"], rel=1e-9)
    np.testing.assert_array_equal(np.flatnonzero(~found.feasible), [1, 3])
    assert found.violations[0] == ("budget", 8, 9, (1,))
    assert found.violations[1].metric == "primary_blocking.0.0"
    assert found.capacities.dtype.kind == "i" and found.capacities.min() == 3
    assert (found.cost <= budget)[found.feasible].all()

    # The last budgets rise by one, so each one's price is the step to the next one's optimum.
    np.testing.assert_allclose(found.prices["budget"][4:-1], np.diff(found.objective[4:]), rtol=1e-9)
    assert np.isnan(found.prices["budget"][[1, 3]]).all() and (found.prices["primary_blocking"][4:] == 0).all()
    assert "gives 28 and 14 units to the primaries and 3 to the secondary" in found.summary.split("\n\n")[0]
    assert (found.baseline.lost_share >= found.objective)[found.feasible].all()


@pytest.mark.slow
def test_the_chain_finds_its_own_optimum_and_the_papers_answer_is_checked_on_it():
    network = {"loads": [[8, 0, 8 / 3], [4, 2, 0]], "demands": [1, 2, 3], "queues": [10, 10]}
    problem = network | {"budget": 36, "costs": [1, 1, 1.5], "limits": quality.NO_LIMITS}
    with pytest.warns(design.DesignWarning, match="lost_share is .* Pass model="):
        paper = design.capacity_split(**problem)
    tight = quality.NO_LIMITS | {"secondary_blocking": paper.metrics.secondary_blocking * 1.01}
    with pytest.warns(design.DesignWarning, match="secondary_blocking.0 must be at most"):
        assert design.capacity_split(**problem | {"limits": tight}).feasible

    found = design.capacity_split(**problem, model=multirate.overflow_chain)
    splits = oracles.affordable(np.array([1, 1, 1.5]), 36, 3)
    every = multirate.overflow_chain(**network, capacities=splits[:, :2], secondary_capacity=splits[:, 2])
    np.testing.assert_allclose(found.objective, every.lost_share.min(), rtol=1e-9)
    assert (
        found.history.objective[-1] == found.objective
        and np.isin(found.history.objective.round(12), np.round(every.lost_share, 12)).all()
    )


@pytest.mark.slow
def test_many_sites_on_the_chain_match_enumeration_and_are_counted_as_they_end(monkeypatch):
    sites, done = quality.split_problems(2, (1, 2), 20, 16, seed=2), []
    monkeypatch.setattr("qjax.design.reports.progress.Watch.advance", lambda _, count: done.append(count))
    found = design.capacity_split(**sites, model="multirate.overflow_chain")
    assert done == [1] * 16

    splits = [
        oracles.affordable(costs, budget, 2) for costs, budget in zip(sites["costs"], sites["budget"], strict=True)
    ]
    rows, every = np.repeat(range(16), list(map(len, splits))), np.concatenate(splits)
    points = {key: sites[key][rows] for key in ("loads", "queues")}
    points |= {"capacities": every[:, :2], "secondary_capacity": every[:, 2]}
    lost = qjax.sweep("multirate.overflow_chain", fixed={"demands": (1, 2)}, points=points, metrics=["lost_share"])
    np.testing.assert_allclose(found.objective, [lost.lost_share[rows == row].min() for row in range(16)], rtol=1e-9)


@pytest.mark.usefixtures("unchecked")
@pytest.mark.slow
def test_a_grid_of_budgets_is_labelled_and_its_bar_counts_problems(capsys):
    [(inputs, expected)] = reference("best capacity split")
    grid = {"budget": range(46 - COUNT, 46), "loads": [inputs["loads"]], "queues": [inputs["queues"]]}
    found = design.capacity_split(demands=inputs["demands"], limits=quality.NO_LIMITS, grid=grid, progress=True)
    assert "10/10" in capsys.readouterr().err
    table = qjax.table(found)
    assert table.iloc[-1, [0, 3, 4, 5]].tolist() == [45, *expected["split"]] and (np.diff(table.objective) < 0).all()
    np.testing.assert_array_equal(found.plot().axes[0].lines[0].get_ydata(), table.secondary_capacity)


def erlang_network(loads):
    """A cheap stand-in for the chain: Erlang B at each link, with overflow taken as Poisson. Its limit is on link 0."""

    def blocking(load, servers):
        return scipy.stats.poisson.pmf(servers, load) / scipy.stats.poisson.cdf(servers, load)

    def measure(splits):
        primary = blocking(loads, splits[:, :-1])
        overflow = (primary * loads).sum(1)  # a matrix product rounds a row differently in batches of other sizes
        return overflow * blocking(overflow, splits[:, -1]), primary[:, :1]

    return measure


@pytest.mark.parametrize("seed", [1, 2])
def test_a_search_by_the_gradient_leaves_no_better_neighbour_and_tries_few(seed):
    rng, links = np.random.default_rng(seed), 16
    loads, costs = rng.uniform(5, 40, links - 1), np.append(rng.choice([1, 1 + seed / 4], links - 1), 1 + seed)
    budget = Budget(1.15 * loads @ costs[:-1], costs, np.ones(links, int), np.full(links, 500))
    measure, bound, counts = erlang_network(loads), np.array([0.02 if seed % 2 else np.inf]), []

    def measure_for(_):
        return lambda splits: np.column_stack(measure(splits))

    search = SplitSearch(measure_for, bound, budget, 50, lambda count, _: counts.append(count))
    search.follow_gradient(budget.in_proportion(loads)[None])
    search.settle()

    units = np.vstack([np.eye(links, dtype=int), np.zeros(links, int)])
    near = np.array([search.split + up - down for up in units for down in units])
    objective, limited = measure(near[(near @ costs <= budget.total) & (near.min(1) >= 1)])
    assert search.best.violation == 0 and search.split @ costs <= budget.total
    assert search.best.objective == objective[limited[:, 0] <= bound].min()
    assert sum(counts) < 4 * links**2
    if seed % 2:
        price, looser, gained = search.with_a_looser_limit(0)
        assert price < 0 and looser > 0.02 and gained < search.best.objective


@pytest.mark.slow
def test_the_gradient_of_the_chain_leads_to_the_optimum_of_enumeration(monkeypatch):
    monkeypatch.setattr("qjax.design.tasks.split.on_chain._CHAIN_WORK", 1)
    network = {"loads": [[8, 0, 8 / 3], [4, 2, 0]], "demands": [1, 2, 3], "queues": [10, 10]}
    found = design.capacity_split(**network, budget=36, costs=[1, 1, 1.5], model=multirate.overflow_chain)
    splits = oracles.affordable(np.array([1, 1, 1.5]), 36, 3)
    every = multirate.overflow_chain(**network, capacities=splits[:, :2], secondary_capacity=splits[:, 2])
    np.testing.assert_allclose(found.objective, every.lost_share.min(), rtol=1e-9)


def test_enumeration_lists_every_split():
    assert oracles.affordable(np.array([1.0, 2.0]), 8, 2).tolist() == [[2, 2], [2, 3], [3, 2], [4, 2]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"costs": [1, 1]}, "costs needs 3 entries"),
        ({"costs": [1, 0, 1]}, "costs must be"),
        ({"budget": -1}, "budget must be"),
        ({"limits": {"secondary_blocking": [0.1, 0.1]}}, r"has shape \(3,\)"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        design.capacity_split(**PROBLEMS | change)
