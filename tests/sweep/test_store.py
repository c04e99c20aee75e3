"""The Zarr store: what it holds, what it refuses, and how it survives being stopped."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import qjax
from qjax._errors import TooLargeError
from qjax.sweep.job import Job
from qjax.sweep.layout import StoreError
from qjax.sweep.status import Status, SweepWarning
from tests.helpers import ROOT

GRID = {"x": np.arange(1.0, 8), "y": [1, 2, 3]}
ERLANG = {"grid": {"load": [1.0, 2.0, 3.0]}, "fixed": {"servers": 2}}


def toy(x, y):
    return {"sum": x + y, "pair": jnp.stack([x, x * y])}


def contents(folder):
    return {path: path.is_file() and (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*")}


def finished_points(store, whole):
    """Check that every point is either right or pending and NaN, and count the right ones."""
    found = xr.open_zarr(store, chunks=None).load()
    done = found.status != Status.PENDING
    xr.testing.assert_equal(found.drop_vars("status"), whole.drop_vars("status").where(done))
    return int(done.sum())


@pytest.fixture
def computed(monkeypatch):
    """The regions that are computed from now on."""
    regions, compute = [], Job.compute
    monkeypatch.setattr(Job, "compute", lambda job, region, *a: regions.append(region) or compute(job, region, *a))
    return regions


@pytest.mark.parametrize("chunk_size", [None, 2, 7])
def test_plain_xarray_reads_what_memory_would_hold(tmp_path, chunk_size):
    expected = qjax.sweep(toy, GRID)
    returned = qjax.sweep(toy, GRID, store=tmp_path / "new" / "s.zarr", chunk_size=chunk_size)
    assert not returned["sum"].variable._in_memory
    for found in (returned, xr.open_zarr(tmp_path / "new" / "s.zarr")):
        xr.testing.assert_identical(found.load().drop_attrs(deep=False), expected.drop_attrs(deep=False))
        assert found.status.dtype == np.int8
        assert found.attrs.items() >= (expected.attrs | {"qjax_format": 1}).items()


def test_labels_of_any_name_are_stored_inside_the_store(tmp_path):
    labels = {"site name": ["007", "Zürich"], "../up": ["a", "b"], "zarr.json": ["c", "d"], "status": ["e", "f"]}
    ds = qjax.sweep(toy, points={"x": [1.0, 2.0], **labels}, fixed={"y": 2}, store=tmp_path / "s.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["s.zarr"]
    assert ds["site name"].values.tolist() == ["007", "Zürich"]
    assert {"x", "site name", "_._up", "zarr_json", "status_input"} <= set(ds.coords)
    assert ds["sum"].values.tolist() == [3, 4]


def test_a_single_point_can_be_stored_in_an_empty_folder(tmp_path):
    for _ in range(2):
        assert qjax.sweep(toy, fixed={"x": 2.0, "y": 3}, store=tmp_path).pair.values.tolist() == [2, 6]


def test_a_resume_computes_only_what_is_missing_whatever_its_chunk_size(tmp_path, computed):
    whole = qjax.sweep(toy, GRID, store=tmp_path, chunk_size=6).load()
    (tmp_path / "status" / "c.1.0").unlink()
    (tmp_path / "pair" / "c.3.0.0").write_bytes(b"cut short")
    computed.clear()
    xr.testing.assert_identical(qjax.sweep(toy, GRID, store=tmp_path, chunk_size=1).load(), whole)
    assert sorted(region[0].start for region in computed) == [2, 6]
    before = contents(tmp_path)
    qjax.sweep(toy, GRID, store=tmp_path)
    assert len(computed) == 2
    assert contents(tmp_path) == before


def test_the_warning_covers_chunks_of_earlier_runs(tmp_path):
    for _ in range(2):
        with pytest.warns(SweepWarning, match="1 of 3 points.*load=-1"):
            qjax.sweep(qjax.erlang_b, {"load": [1.0, 2.0, -1.0]}, {"servers": 2}, store=tmp_path, chunk_size=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": qjax.erlang_c}, "it is of erlang_b"),
        ({"fixed": {"servers": 3}}, "fixed values"),
        ({"grid": {"load": [1.0, 2.0, 3.0 + 1e-15]}}, "grid or points"),
        ({"gradients": "load"}, "metrics or gradients"),
        ({"dtype": "float32"}, "dtype"),
    ],
)
def test_a_store_of_another_sweep_is_left_untouched(tmp_path, change, message):
    qjax.sweep(qjax.erlang_b, **ERLANG, store=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(StoreError, match=message):
        qjax.sweep(**{"model": qjax.erlang_b} | ERLANG | change, store=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("nest", [lambda f: f, jax.jit], ids=["plain", "inside jit"])
def test_a_users_function_is_known_by_what_it_computes(tmp_path, nest):
    table, key = np.arange(2000.0), jax.random.key(0)

    def function(x):
        return nest(lambda x: x * jnp.asarray(table.copy()).sum())(x) + jax.random.bernoulli(key)

    first = qjax.sweep(function, {"x": [1.0]}, store=tmp_path / "a").load()
    qjax.sweep(function, {"x": [1.0]}, store=tmp_path / "a")
    table[1000] += 1
    with pytest.raises(StoreError, match="other function"):
        qjax.sweep(function, {"x": [1.0]}, store=tmp_path / "a")
    assert qjax.sweep(function, {"x": [1.0]}, store=tmp_path / "b").function == first.function + 1


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("s", "a file", "not a qjax store"),
        ("s/notes.txt", "mine", "not a qjax store"),
        ("s/zarr.json", "{", "not a qjax store"),
        ("s/zarr.json", '{"attributes": {}}', "not a qjax store"),
        ("s/zarr.json", '{"attributes": {"qjax_format": 2}}', "store format 2"),
    ],
)
def test_what_is_not_a_store_is_left_untouched(tmp_path, name, text, message):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(text)
    before = contents(tmp_path)
    with pytest.raises(StoreError, match=message):
        qjax.sweep(qjax.erlang_b, **ERLANG, store=tmp_path / "s")
    assert contents(tmp_path) == before


def test_a_second_writer_is_refused(tmp_path, monkeypatch):
    compute, refusals = Job.compute, []

    def with_a_rival(job, *arguments):
        before = contents(tmp_path)
        with pytest.raises(StoreError, match="another sweep is writing") as refusal:
            qjax.sweep(qjax.erlang_b, **ERLANG, store=tmp_path)
        refusals.append(refusal)
        assert contents(tmp_path) == before
        return compute(job, *arguments)

    monkeypatch.setattr(Job, "compute", with_a_rival)
    assert not qjax.sweep(qjax.erlang_b, **ERLANG, store=tmp_path, chunk_size=3).status.any()
    assert len(refusals) == 1


def test_a_store_too_large_for_the_disk_is_not_begun(tmp_path):
    with pytest.raises(TooLargeError, match=r"would need about 205 TiB in .* free"):
        qjax.sweep(toy, dict.fromkeys("xy", np.ones(3 * 10**6)), store=tmp_path / "s.zarr")
    assert not contents(tmp_path)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_an_interrupt_or_a_full_disk_leaves_a_store_that_resumes(tmp_path, monkeypatch, failure):
    whole, write = qjax.sweep(toy, GRID), Path.write_bytes

    def failing(path, data):
        if path.parent.name.startswith("c.3.") and path.name == "status":
            write(path, b"")
            raise failure
        return write(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", failing)
        with pytest.raises(type(failure), match="run the same sweep again"):
            qjax.sweep(toy, GRID, store=tmp_path, chunk_size=3)
    assert 9 <= finished_points(tmp_path, whole) < 21
    xr.testing.assert_equal(qjax.sweep(toy, GRID, store=tmp_path), whole)


def test_a_chunk_appears_whole_between_any_two_steps_of_its_writing(tmp_path, monkeypatch):
    whole, store, copies = qjax.sweep(toy, GRID), tmp_path / "s", []

    def after_a_copy(step):
        def stepping(*arguments):
            copies.append(shutil.copytree(store, tmp_path / str(len(copies)), symlinks=True))
            return step(*arguments)

        return lambda *arguments: (stepping if store.exists() else step)(*arguments)

    with monkeypatch.context() as patch:
        for name in ("write_bytes", "symlink_to", "rename", "replace"):
            patch.setattr(Path, name, after_a_copy(getattr(Path, name)))
        qjax.sweep(toy, GRID, store=store, chunk_size=21)
    assert [finished_points(copy, whole) for copy in copies] == [0] * 7 + [21] * 3
    for copy in copies[1::2]:
        xr.testing.assert_equal(qjax.sweep(toy, GRID, store=copy), whole)
        assert {path.relative_to(copy) for path in copy.rglob("*")} == {p.relative_to(store) for p in store.rglob("*")}
        assert not any(path.is_symlink() for path in copy.rglob("*"))


def test_a_disk_without_links_holds_a_store_too(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(Path, "symlink_to", unsupported)
    xr.testing.assert_equal(qjax.sweep(toy, GRID, store=tmp_path), qjax.sweep(toy, GRID))


KILLED_AT_A_STEP = """
import itertools, os, signal, sys, numpy as np, qjax
from tests.conftest import jax
store, step, count, seen = sys.argv[1], sys.argv[2], int(sys.argv[3]), itertools.count(1)
def toy(x, y):
    return {"sum": x + y, "pair": jax.numpy.stack([x, x * y])}
def hook(event, arguments):
    if event == step and ".work" in str(arguments[0]) and next(seen) == count:
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(hook)
qjax.sweep(toy, {"x": np.arange(1.0, 41), "y": [1, 2, 3]}, store=store, chunk_size=3)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_kills_at_several_moments_end_in_the_store_of_an_undisturbed_run(tmp_path):
    grid, killed, calm = GRID | {"x": np.arange(1.0, 41)}, tmp_path / "killed", tmp_path / "calm"
    whole, counts = qjax.sweep(toy, grid, store=calm, chunk_size=3).load(), [0]
    for step, count in [("open", 26), ("os.symlink", 26), ("os.rename", 35)]:
        child = subprocess.run([sys.executable, "-c", KILLED_AT_A_STEP, killed, step, str(count)], cwd=ROOT)
        assert child.returncode == -signal.SIGKILL
        counts.append(finished_points(killed, whole))
        assert counts[-2] < counts[-1] < 120
    xr.testing.assert_identical(qjax.sweep(toy, grid, store=killed).load(), whole)
    for file in calm.rglob("c.*"):
        assert (killed / file.relative_to(calm)).read_bytes() == file.read_bytes()


def test_a_version_1_store_is_read_and_resumed(tmp_path, computed):
    store = shutil.copytree(ROOT / "tests/data/store-v1.zarr", tmp_path / "s.zarr")
    assert json.loads((store / "zarr.json").read_text())["attributes"]["qjax_format"] == 1
    old = xr.open_zarr(store).load()
    np.testing.assert_allclose(old.erlang_b, [1 / 5, 2 / 5, np.nan, np.nan])
    assert old.status.values.tolist() == [0, 0, -1, -1]
    with pytest.warns(UserWarning, match=f"begun by qjax 0.1.0 and is resumed by {qjax.__version__}"):
        ds = qjax.sweep(qjax.erlang_b, {"load": [1, 2, 3, 4]}, {"servers": 2.0}, store=store)
    assert xr.open_zarr(store).version == ds.version == f"0.1.0, {qjax.__version__}"
    np.testing.assert_allclose(ds.erlang_b, [1 / 5, 2 / 5, 9 / 17, 8 / 13])
    assert computed == [(slice(2, 4),)]


def test_a_stale_lock_is_named_where_there_is_no_flock(tmp_path, monkeypatch):
    store = shutil.copytree(ROOT / "tests/data/store-v1.zarr", tmp_path / "s.zarr")
    monkeypatch.setattr("filelock.FileLock", pytest.importorskip("filelock").SoftFileLock)
    (store / "status/.lock").write_text("1\nanother-host\n")
    with pytest.raises(StoreError, match=r"delete .*status/\.lock"):
        qjax.sweep(qjax.erlang_b, {"load": [1, 2, 3, 4]}, {"servers": 2.0}, store=store)


def test_a_users_function_resumes_another_versions_store_only_if_it_gives_the_stored_results(tmp_path, computed):
    def sweep(function):
        return qjax.sweep(function, GRID, store=tmp_path, chunk_size=6).value

    whole = sweep(lambda x, y: x * y).load()
    metadata = json.loads((tmp_path / "zarr.json").read_text())
    metadata["attributes"]["version"] = "0.2.0"
    (tmp_path / "zarr.json").write_text(json.dumps(metadata))
    (tmp_path / "status" / "c.1.0").unlink()

    before = contents(tmp_path)
    with pytest.raises(StoreError, match="other function"):
        sweep(lambda x, y: x * y + 1e-4 * (x == 7))
    assert contents(tmp_path) == before
    with pytest.warns(SweepWarning, match="begun by qjax 0.2.0"):
        xr.testing.assert_equal(sweep(lambda x, y: (2 * y) * x / 2), whole)
    computed.clear()
    sweep(lambda x, y: (2 * y) * x / 2)
    assert not computed
