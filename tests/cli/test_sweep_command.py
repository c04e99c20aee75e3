"""`qjax sweep`: its summary, files and figures."""

import csv
import errno
import os
import socket
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qjax
from qjax.sweep.job import Job

ERLANG = 'model = "erlang_b"\n[grid]\nload = { start = 0.5, stop = 9, num = 7 }\nservers = [1, 2, 5, 8, 12]\n'
GRID = {"load": np.linspace(0.5, 9, 7), "servers": [1, 2, 5, 8, 12]}
READERS = {
    "csv": pd.read_csv,
    "parquet": pd.read_parquet,
    "nc": lambda path: xr.load_dataset(path).to_dataframe(list(GRID)).reset_index(),
    "zarr": lambda path: xr.open_zarr(path).to_dataframe(list(GRID)).reset_index(),
}


@pytest.fixture(autouse=True)
def scenario(tmp_path):
    (tmp_path / "s.toml").write_text(ERLANG)


@pytest.mark.parametrize("kind", READERS)
def test_every_format_holds_the_sweep(command, kind):
    text = command(f"sweep s.toml -o new/out.{kind} --chunk-size 3").out
    expected = qjax.sweep("erlang_b", GRID).to_dataframe().reset_index()
    pd.testing.assert_frame_equal(
        READERS[kind](f"new/out.{kind}"), expected, False, rtol=1e-13, atol=0, check_like=True
    )
    assert f"{expected.erlang_b.min():.6g}  {expected.erlang_b.max():.6g}" in text
    assert "35 points" in text
    assert "points/s" in text
    assert [path.name for path in Path("new").iterdir()] == [f"out.{kind}"]


def test_single_precision_can_be_asked_for(command):
    command("sweep s.toml -o out.parquet --dtype float32")
    found = pd.read_parquet("out.parquet").erlang_b
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, qjax.sweep("erlang_b", GRID).erlang_b.values.ravel(), rtol=1e-4)


def test_a_finished_store_is_summarised_and_drawn_again(command):
    first, again = command("sweep s.toml -o s.zarr").out, command("sweep s.toml -o s.zarr --plot p.png").out
    assert "All 35 points were in the store already" in again
    assert first.split("\n\n")[:2] == again.split("\n\n")[:2]
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_classes_and_gradients_get_a_column_each(command):
    Path("s.toml").write_text("""
        model = "multirate.link"
        metrics = ["blocking"]
        gradients = ["loads.0"]
        fixed = { demands = [1, 2], capacity = 2 }
        grid = { loads.0 = [1, -1], loads.1 = [1] }
        [simulate]
        events = 5
    """)
    assert "warning: 1 of 2 points" in command("sweep s.toml -o out.csv").err
    found = pd.read_csv("out.csv")
    assert list(found)[:5] == ["loads.0", "loads.1", "blocking.0", "blocking.1", "d_blocking_d_loads.0.0"]
    np.testing.assert_allclose(found.iloc[:, 2:5], [[3 / 7, 5 / 7, 2 / 49], [np.nan] * 3])
    assert found.status.tolist() == [0, 1]


def test_labels_stay_text(command):
    labels = ["007", "=1+1", "@x", "-5.2", 'a "b",\nc', "$x^$"]
    Path("s.toml").write_text('model = "erlang_b"\nfixed.servers = 3')
    pd.DataFrame({"=site/a b": labels, "Load": 2, "srvers": 1}).to_csv("p.csv", index=False)
    for output in ("out.csv --plot p.svg", "out.parquet", "out.nc"):
        assert "Did you mean 'servers'" in command(f"sweep s.toml --points p.csv -o {output}").err
    with open("out.csv", newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["'=site/a b", "007", "'=1+1", "'@x", *labels[3:]]
    assert pd.read_parquet("out.parquet")["=site/a b"].tolist() == labels
    assert xr.load_dataset("out.nc")["=site_a b"].values.tolist() == labels
    np.testing.assert_allclose(pd.read_csv("out.csv").erlang_b, 4 / 19)


@pytest.mark.parametrize("kind", ["csv", "parquet", "nc"])
@pytest.mark.parametrize(("failure", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space"), 1)])
def test_a_sweep_that_stops_leaves_the_old_file(command, monkeypatch, kind, failure, status):
    def fail(job, region, *rest, compute=Job.compute):
        if region[0].start == 5:
            raise failure
        return compute(job, region, *rest)

    monkeypatch.setattr(Job, "compute", fail)
    Path(f"out.{kind}").write_text("old")
    assert command(f"sweep s.toml -o out.{kind} --chunk-size 5", status=status).err.count("\n") == 1
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"s.toml": ERLANG, f"out.{kind}": "old"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o out.txt", "end its name with .csv"),
        ("--plot out.csv", "end its name with .png"),
        ("-o s.toml/out.csv", "is not a folder"),
        ("-o folder.csv", "it is a folder"),
        ("-o link.csv", "is an input"),
        ("--points p.csv -o ./p.csv", "is an input"),
        ("--points p.csv --plot out.png -o out.csv", "this sweep has 3"),
        ("--decimal comma", "--points"),
    ],
)
def test_paths_are_checked_before_computing(command, monkeypatch, options, message):
    monkeypatch.delattr(Job, "compute")
    Path("s.toml").write_text(ERLANG.replace("erlang_b", "engset").replace("load", "intensity"))
    Path("folder.csv").mkdir()
    Path("link.csv").symlink_to("s.toml")
    Path("p.csv").write_text("sources\n20\n30\n")
    before = set(Path().iterdir())
    assert message in command(f"sweep s.toml {options}", status=1).err
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize("output", ["", "-o out.csv", "-o out.parquet", "-o out.nc", "-o out.zarr"])
def test_a_grid_that_fits_nowhere_is_refused(command, output):
    axis = "{ start = 1, stop = 2, num = 3e6 }"
    Path("s.toml").write_text(f'model = "erlang_b"\ngrid = {{ load = {axis}, servers = {axis} }}')
    assert "9,000,000,000,000 points would need about" in command(f"sweep s.toml {output}", status=1).err
    assert [path.name for path in Path().iterdir()] == ["s.toml"]


def test_a_scheduler_that_does_not_answer_is_one_message(command, monkeypatch):
    monkeypatch.setattr("qjax.cli.sweep.CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        line = f"sweep s.toml --scheduler tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert "cannot reach a Dask scheduler" in command(line, status=1).err


ONE_POINT = 'model = "erlang_b"\n[fixed]\nload = 1\nservers = 2\n'


@pytest.mark.parametrize("option", ["-o memory://bucket/out.zarr", "-o s3://b/o.csv", "--plot file:///o.png"])
def test_a_url_is_refused(command, option):
    assert "not a URL" in command(f"sweep s.toml {option}", ONE_POINT, status=1).err
    assert os.listdir() == ["s.toml"]


def test_a_file_is_on_the_disk_before_it_takes_its_name(command, monkeypatch):
    named = []
    monkeypatch.setattr(os, "fsync", lambda _: named.append(os.path.exists("o.csv")))
    command("sweep s.toml -o o.csv", ONE_POINT)
    assert named == [False, True]
