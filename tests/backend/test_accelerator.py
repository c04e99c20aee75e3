"""What can be checked of an accelerator without one: plans for a mock device, and the values of its own routes."""

import functools
from dataclasses import dataclass

import jax
import numpy as np
import pytest

import qjax
from qjax._backend import compiler, devices, lanes
from qjax._engine import blocks
from qjax._numerics import inverses, levels
from qjax._numerics.elimination import sojourn, tuned_sojourn
from qjax.models.erlang import recursions
from qjax.sweep.job import Job

LIMITED = {"demand": qjax.dist.Exponential(5), "capacity": 30, "at": 12}


@dataclass(frozen=True)
class Device:
    memory: int
    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": self.memory}


@pytest.fixture
def choose(monkeypatch):
    return lambda device: monkeypatch.setattr(devices, "default_device", lambda: device)


@pytest.mark.parametrize("memory", [2**30, 2**36])
def test_a_block_respects_the_memory(memory):
    assert memory / 64 < blocks.device_block(Device(memory), 10**5, 2**24) * 10**5 < memory / 2


@pytest.mark.parametrize("points", [289, 10**5, 10**7])
def test_blocks_fit_the_work_and_the_stored_chunks(choose, points):
    choose(Device(30 * 2**30))
    job = Job("fractional.limited", {"load": np.linspace(0.1, 2, points)}, LIMITED)
    (block,), (stored,) = {kernel.block for kernel in job.kernels()}, job.bulk_box(1)
    assert min(points, 10**5) <= block < 2 * points
    assert -(-stored // block) * block < 2 * stored


def test_rare_points_are_not_taken_a_few_at_a_call():
    assert 3000 <= blocks.max_block_for_retry(3000, Device(2**30)) < 8 * 3000


def test_no_option_of_the_cpu_reaches_it(choose):
    assert compiler.compiler_options(0)
    choose(Device(2**30))
    assert compiler.compiler_options(0) == compiler.compiler_options(np.inf, {"a": 1}, one_core=True) == {}


def test_a_point_must_fit_its_memory_and_not_only_the_hosts(choose):
    choose(Device(2**28))
    with pytest.raises(ValueError, match="device"):
        Job("priority.exact", {"jump": [0.1]}, qjax.priority.exact.example | {"high_buffer": 4000, "low_buffer": 4000})


def test_its_unrolled_recursion_gives_the_same_values(monkeypatch):
    system = qjax.priority.exact.example | {"high_rate": [0.1, 0.6, 3], "high_buffer": 70, "low_buffer": 9}
    expected, taken = qjax.priority.exact(**system), []
    monkeypatch.setattr(lanes, "by_platform", lambda *args, cpu, accelerator: taken.append(1) or accelerator(*args))
    jax.clear_caches()
    found = qjax.priority.exact(**system)
    assert taken
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-12), found, expected)


@pytest.fixture
def its_branches(monkeypatch):
    """Makes every `by_platform` take the accelerator's branch, and lists each time that one does."""
    taken = []
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: taken.append(1) or default(*args))
    return taken


def test_its_inverse_solves_a_leaking_chain(its_branches):
    rng = np.random.default_rng(0)
    rates, exits = rng.uniform(size=(9, 9)), rng.uniform(size=9)
    found = jax.jit(inverses.inverse)(rates, exits)
    assert its_branches
    np.testing.assert_allclose(found @ (np.diag(rates.sum(1) + exits) - rates), np.eye(9), atol=1e-14)


def test_its_pass_over_all_sizes_gives_erlang_b(its_branches):
    terms = np.cumprod([1, *(30 / np.arange(1, 78))])
    found = jax.jit(lambda load: recursions.loss_by_servers(load, 77))(30.0)
    assert its_branches
    np.testing.assert_allclose(found, terms / terms.cumsum(), rtol=1e-12)


def test_it_stores_nothing_and_changes_nothing(its_branches):
    assert jax.grad(lambda x: compiler.materialize(x * x))(3.0) == 6 and its_branches


@pytest.mark.parametrize("size", [1, 7, 23, 107])
def test_its_elimination_keeps_the_digits_and_the_closed_classes(its_branches, size):
    rng = np.random.default_rng(size)
    rates, exits = 10 ** rng.uniform(-30, 0, (size, size)), 10 ** rng.uniform(-30, -10, size)
    chains = np.array([rates] * 3), np.array([exits] * 3)
    for chain, closed in enumerate([np.arange(size) < size // 2, np.arange(size) > size // 2], 1):
        chains[0][chain][np.ix_(closed, ~closed)], chains[1][chain][closed] = 0, 0  # this half cannot be left
    found, expected = (jax.jit(jax.vmap(solver))(*chains) for solver in (tuned_sojourn, sojourn))
    assert its_branches and expected.closed.sum() == 2 * (size > 1)
    np.testing.assert_allclose(found.times, expected.times, rtol=1e-12)
    np.testing.assert_array_equal(found.closed, expected.closed)


def test_its_products_with_a_sparse_block_equal_the_dense_ones(its_branches):
    rng = np.random.default_rng(0)
    block, x = levels.SameEnvironment(rng.uniform(size=(4, 3, 3))), rng.uniform(size=(12, 12))
    dense = np.einsum("eab,ef->aebf", block.rates, np.eye(4)).reshape(12, 12)
    for one in (x, x[0]):
        np.testing.assert_allclose(levels.times_block(one, block), one @ dense, rtol=1e-14)
        np.testing.assert_allclose(levels.block_times(block, one), dense @ one, rtol=1e-14)
    assert its_branches


@pytest.mark.slow
@pytest.mark.parametrize("name", ["resource.signals", "retrial.exact", "resource.signals_chain"])
def test_its_forms_of_a_model_give_the_cpus_values_and_slopes(request, name):
    model = qjax.models.find(name)
    fixed = model.example | ({"sources": 13} if "sources" in model.example else {})

    def with_slopes():
        jax.clear_caches()
        floats = lambda rate: [x for x in model(**fixed | {"arrival_rate": rate}) if x.dtype.kind == "f"]  # noqa: E731
        return jax.jit(lambda rates: jax.jvp(floats, (rates,), (rates,)))(np.array([0.3, 8.0, 40.0]))

    expected, taken = with_slopes(), request.getfixturevalue("its_branches")
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-12), with_slopes(), expected)
    jax.clear_caches()
    assert taken
