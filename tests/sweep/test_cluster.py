"""Sweeps on a real Dask cluster of two processes on loopback. One test holds it, so that it starts only once."""

import os
import signal
import threading

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import qjax
from qjax.cli import main
from qjax.sweep.job import Job
from qjax.sweep.run import Run
from qjax.sweep.status import SweepWarning
from qjax.sweep.store import run_to_store
from tests.helpers import local_cluster

GRID = {"load": np.linspace(1, 9, 40), "servers": [2, 5, 9]}


@pytest.fixture
def client(tmp_path):
    with local_cluster(tmp_path) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def a_users_function_keeps_its_precision_and_is_traced_once(client, tmp_path):
    log = tmp_path / "traces"

    def function(x, scale):
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return jnp.sqrt(x) * scale

    x = np.arange(-1.0, 99)
    with pytest.warns(SweepWarning, match="1 of 100"):
        ds = qjax.sweep(function, {"x": x}, {"scale": jnp.asarray(1 / 3)}, client=client, chunk_size=5)
    np.testing.assert_allclose(ds.function[1:], np.sqrt(x[1:]) / 3, rtol=1e-15)
    traces = pd.Series(log.read_text().split()).value_counts().drop(str(os.getpid()))
    assert traces.max() == 1  # for any number of chunks


def the_command_line_streams_rows_in_order(client, tmp_path):
    scenario, out = tmp_path / "s.toml", tmp_path / "out.csv"
    scenario.write_text('model = "erlang_b"\ngrid.load = { start = 1, stop = 9, num = 40 }\ngrid.servers = [2, 5, 9]\n')
    options = ["-o", str(out), "--scheduler", client.scheduler.address, "--chunk-size", "9"]
    assert main(["sweep", str(scenario), *options]) == 0
    np.testing.assert_allclose(pd.read_csv(out).erlang_b, qjax.sweep("erlang_b", GRID).erlang_b.values.ravel(), 1e-12)


def workers_reduce_their_own_chunks(client):
    options = {"over": "servers", "limits": 0.2, "chunk_size": 9}
    found = qjax.aggregate("erlang_b", GRID, client=client, **options)
    xr.testing.assert_allclose(found, qjax.aggregate("erlang_b", GRID, **options), rtol=1e-12, atol=0)
    assert set(client.run(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE").values()) == {"false"}


def a_killed_worker_changes_nothing(client, tmp_path):
    victim, once = next(iter(client.run(os.getpid).values())), threading.Lock()

    def kill(region, _):
        if region[0].start >= 5 and once.acquire(blocking=False):
            os.kill(victim, signal.SIGKILL)

    run_to_store(Run(Job("erlang_b", GRID, chunk_size=3), client, watchers=[kill]), tmp_path / "killed")
    assert once.locked()
    calm = qjax.sweep("erlang_b", GRID, client=client, store=tmp_path / "calm", chunk_size=3)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "killed", chunks=None), calm)
    xr.testing.assert_allclose(calm, qjax.sweep("erlang_b", GRID), rtol=1e-14, atol=0)
    client.wait_for_workers(2)  # its replacement, which must not be starting while the cluster closes


def test_a_cluster_gives_the_results_of_one_machine(client, tmp_path):
    a_users_function_keeps_its_precision_and_is_traced_once(client, tmp_path)
    the_command_line_streams_rows_in_order(client, tmp_path)
    workers_reduce_their_own_chunks(client)
    a_killed_worker_changes_nothing(client, tmp_path)
