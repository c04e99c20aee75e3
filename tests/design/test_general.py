"""`minimize` and `fit` on problems whose answers are known."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import qjax
from qjax import design
from qjax.design import Bounded, Simplex, Whole
from qjax.design.descent import driver as descent


def _shares(values, weights, scale):
    return scale * (weights / values["shares"]).sum() + scale * (values["free"] + 3) ** 2


def _third(values, weights, scale):
    return (values["shares"][2] - 0.5) * scale


def test_a_constrained_simplex_at_any_scale_compiles_once(monkeypatch):
    variables, sizes, traces = {"shares": Simplex([1, 1, 1], total=2), "free": 40.0}, [], []
    one_round = descent._one_round
    monkeypatch.setattr(descent, "_one_round", lambda *args: traces.append(1) or one_round(*args))
    for scale in (1, 1e-12, 1e9):
        found = design.minimize(_shares, variables, _third, args=(np.array([1.0, 4, 9]), float(scale)))
        assert found.feasible and found.converged
        np.testing.assert_allclose(found.variables["shares"], [0.5, 1, 0.5], atol=1e-3)
        assert found.objective == pytest.approx(24 * scale, rel=1e-5)
        sizes.append(len(traces))
    assert sizes == [1, 1, 1]


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.sgd(0.002)])
def test_any_optax_optimiser(optimizer):
    found = design.minimize(
        lambda x: x.sum(), Bounded([0.1, 0.2], -2, 2), lambda x: x @ x - 2, optimizer=optimizer, steps=20_000, starts=1
    )
    np.testing.assert_allclose(found.variables, -1, atol=1e-3)
    assert found.feasible


def test_several_starts_leave_a_local_minimum():
    found = design.minimize(lambda x: (x**2 - 1) ** 2 + 0.3 * x + 1, Bounded(1.0, -3, 3))
    assert found.variables == pytest.approx(min(np.roots([4, 0, -4, 0.3]).real), abs=1e-4)


def test_whole_servers_from_a_far_too_generous_start():
    load, limits = np.array([5.0, 50.0]), np.array([1e-2, 1e-9])

    def servers(n):
        return n.sum(), {"blocking": qjax.erlang_b(load, n)}

    found = design.minimize(servers, Whole([1e5, 1e5]), limits={"blocking": limits}, steps=1000, starts=2)
    assert found.variables.tolist() == [11, 98] and found.feasible
    short = design.minimize(servers, Whole([1, 1], high=60), limits={"blocking": limits}, steps=1000, starts=2)
    assert short.violations == [("blocking.1", 1e-9, pytest.approx(float(qjax.erlang_b(50, 60))), ())]


def test_real_variables_are_solved_again_after_rounding():
    variables = {"n": Whole(50, 1), "speed": Bounded(30, 0)}
    found = design.minimize(lambda v: 3 * v["n"] + v["speed"], variables, lambda v: 20 - v["n"] * v["speed"])
    assert found.variables == {"n": 3, "speed": pytest.approx(20 / 3, rel=1e-5)} and found.feasible


def test_a_region_without_values_is_left_again():
    found = design.minimize(lambda x: x + 1e-4 / jnp.sqrt(x - 1) ** 2, Bounded(5.0, 0), starts=1)
    assert found.variables == pytest.approx(1.01, rel=1e-4)


def test_fit_recovers_rates_without_guesses_and_skips_missing_values():
    fixed, truth = {"service_rate": 0.25, "servers": [38, 42, 46]}, {"arrival_rate": 10.0, "abandon_rate": 0.02}
    exact = qjax.erlang_a(**fixed, **truth)
    measured = {"waiting": exact.waiting.at[1].set(np.nan), "abandonment": exact.abandonment}
    found = design.fit("erlang_a", measured, list(truth), fixed)
    assert found.parameters == pytest.approx(truth, rel=1e-7)
    assert found.feasible and found.converged and found.unique
    np.testing.assert_allclose(found.metrics.waiting, exact.waiting, rtol=1e-7)

    backwards = design.fit("erlang_a", measured | {"abandonment": [1e-5, 0.01, 0.9]}, list(truth), fixed)
    assert not backwards.feasible and "abandonment is measured as" in backwards.message


def test_fit_recovers_a_part_of_a_law():
    fixed = {"loads": [3.0], "servers": 6, "capacity": 12, "method": "direct"}
    exact = qjax.resource.loss(**fixed, demands=[qjax.dist.Geometric(2.7)])
    found = design.fit(
        qjax.resource.loss,
        {"blocking": exact.blocking},
        "demands.0.mean",
        fixed | {"demands": [qjax.dist.Geometric(9)]},
    )
    assert found.parameters == {"demands.0.mean": pytest.approx(2.7, rel=1e-7)}


def test_fit_tells_when_only_a_ratio_is_determined():
    found = design.fit(lambda a, b, x: x * a / b, [3e-9, 6e-9], {"a": 1, "b": 1}, {"x": np.array([1, 2])})
    assert found.parameters["a"] / found.parameters["b"] == pytest.approx(3e-9, rel=1e-7) and not found.unique


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Bounded(3, 0, 1), "start must lie between low and high"),
        (lambda: Whole(0.5, 0.2, 0.8), "leave a whole number"),
        (lambda: Simplex([0, 0]), "sum of start"),
        (lambda: design.minimize(lambda x: x, Bounded([1, 2])), "must return one number"),
        (lambda: design.fit("erlang_b", 1.5, "load", {"servers": 3}), r"measured erlang_b must be .* \[0, 1\]"),
        (lambda: design.fit("engset", 0.1, "sources", {"servers": 3, "intensity": 1}), "sources is a whole number"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_ctrl_c_leaves_the_best_values_so_far(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("qjax.design.reports.progress.Watch.advance", interrupt)
    with pytest.raises(KeyboardInterrupt, match=r"Best answer so far: variables\['x'\] = ") as stopped:
        design.minimize(lambda v: (v["x"] - 2) ** 2, {"x": 5.0}, starts=1)
    assert stopped.value.best["objective"] == pytest.approx((stopped.value.best["variables['x']"] - 2) ** 2)
    with pytest.raises(KeyboardInterrupt, match=r"Best answer so far: x = 3, relative error = 0\.693147"):
        design.fit(lambda x: 2 * x, 12, {"x": 3.0})
