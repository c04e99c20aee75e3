"""Whole programs are kept between runs, and never give an old answer after a change."""

import importlib.metadata
import subprocess
import sys

import filelock
import jax
import numpy as np
import pytest

import qjax
from qjax._backend import cache, executables
from qjax._backend.executables import remembered, stored_jit
from qjax._engine import kernel


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield cache.private_folder()
    jax.config.update("jax_compilation_cache_dir", before)


def scaled(x, factor, description, traces):
    """As in a new process: a new function object, which notes each time that it is traced."""
    with cache.compilation_cached():
        return stored_jit(lambda x: traces.append(factor) or factor * x, description)(x).tolist()


def test_a_stored_program_is_not_traced_again_until_something_changes(folder, monkeypatch):
    x, traces = np.array([1.0, 2.0]), []
    assert scaled(x, 2, "scale", traces) == scaled(x, 2, "scale", traces) == [2, 4]
    assert traces == [2]
    assert scaled(x, 3, "another", traces) == [3, 6]
    assert scaled(x[:1], 4, "scale", traces) == [4]
    with jax.enable_x64(False):
        assert scaled(x, 5, "scale", traces) == [5, 10]
    with jax.default_matmul_precision("highest"):
        assert scaled(x, 6, "scale", traces) == [6, 12]
    monkeypatch.setattr(executables, "_source_digest", lambda: "another version")
    assert scaled(x, 7, "scale", traces) == [7, 14]


@pytest.mark.parametrize("package", ["optax", "scipy"])
def test_the_key_covers_the_version_of_each_library_whose_code_or_numbers_a_program_holds(package, monkeypatch):
    digest, version = executables._source_digest.__wrapped__, importlib.metadata.version
    before = digest()
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "0" if name == package else version(name))
    assert digest() != before


def test_a_program_that_jax_has_cached_too_is_stored_whole(folder):
    x = np.arange(3.0)
    for description in ("first", "second", "second"):
        assert scaled(x, 2, description, []) == [0, 2, 4]


@pytest.mark.parametrize("description", [lambda: 0, qjax.dist.Geometric, object(), {"law": np.array([None])}])
def test_nothing_that_may_hide_a_users_code_is_stored(folder, description):
    with cache.compilation_cached():
        assert [remembered(description, lambda n=n: n) for n in (1, 2)] == [1, 2]


def test_a_repeated_sweep_traces_nothing(folder, monkeypatch):
    def blocking(law):
        kernel._cached_kernel.cache_clear()
        with cache.compilation_cached():
            fixed = {"load": 1.0, "demand": law, "capacity": 3}
            return qjax.sweep("fractional.limited", {"at": [1.0]}, fixed).blocking.item()

    first, other_law = blocking(qjax.dist.Exponential(2)), blocking(qjax.dist.Gamma(2, 3))
    monkeypatch.delattr(kernel.Program, "trace")
    assert blocking(qjax.dist.Exponential(2)) == first != other_law


def test_a_busy_cache_is_neither_awaited_nor_emptied(folder):
    x, traces = np.ones(1), []
    scaled(x, 2, "scale", traces)
    with filelock.FileLock(folder / ".lockfile"), cache.compilation_cached():
        kept = set(folder.glob("*-cache"))
        assert jax.jit(lambda x: x + 41.5)(x) == 42.5
    assert set(folder.glob("*-cache")) > kept


def test_a_damaged_entry_is_made_again_and_old_ones_make_room(folder, monkeypatch):
    x, traces = np.ones(1), []
    scaled(x, 2, "scale", traces)
    for entry in folder.glob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:-9])
    assert scaled(x, 2, "scale", traces) == scaled(x, 2, "scale", traces) == [2]
    assert traces == [2, 2]
    monkeypatch.setattr(cache, "MAX_BYTES", 0)
    scaled(x, 2, "scale", traces)
    assert not list(folder.glob("*-cache"))


SOLVES_A_SYSTEM = """
import sys, pathlib, jax.numpy as jnp, numpy as np
from qjax._backend.executables import stored_in, stored_jit
with stored_in(pathlib.Path(sys.argv[1])):
    print(stored_jit(lambda a: print("traced") or jnp.linalg.solve(a, jnp.ones(2)), "solve")(np.diag([2.0, 4.0])))
"""


@pytest.mark.slow
def test_a_new_process_runs_a_stored_program_that_calls_lapack(tmp_path):
    command = [sys.executable, "-c", SOLVES_A_SYSTEM, tmp_path]
    first, second = (subprocess.run(command, check=True, capture_output=True, text=True).stdout for _ in range(2))
    assert first == "traced\n" + second
    assert second.split() == ["[0.5", "0.25]"]
