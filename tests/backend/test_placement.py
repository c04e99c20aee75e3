"""The choice between the CPU and an accelerator, for which the CPU stands in, and how a command shares a card."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import qjax
from qjax._backend import devices, placement
from qjax._backend.placement import Placement, Work, for_command, placed
from qjax.cli.scenario import read_scenario
from qjax.sweep.job import Job
from tests.helpers import ROOT

LARGE = Work(core_seconds=1e4, lanes=10**7)


@pytest.fixture
def moves(monkeypatch):
    """A list that grows each time that work moves to the accelerator."""
    moved = []
    monkeypatch.setattr(Placement, "accelerator", lambda _: "cpu")
    monkeypatch.setattr(placement, "describe_devices", lambda: moved.append(1) or "a card")
    monkeypatch.setattr(placement, "cores", lambda: 2)
    with jax.default_device(None):
        yield moved


def test_only_a_large_sweep_or_aggregate_moves(moves):
    def call(function, count):
        function("erlang_b", {"load": np.linspace(50, 150, count), "servers": np.linspace(80, 99.5, count)})
        return len(moves)

    assert [call(qjax.sweep, 30), call(qjax.aggregate, 30), call(qjax.sweep, 2500)] == [0, 0, 1]


def test_a_search_of_one_problem_stays(moves):
    assert qjax.design.smallest("erlang_b", "servers", 0.01, {"load": 90}).value == 107
    assert not moves


@pytest.mark.parametrize(
    ("work", "has_moved"),
    [
        (LARGE, True),
        (LARGE._replace(core_seconds=1), False),
        (LARGE._replace(lanes=8), False),
        (LARGE._replace(held=1e12), False),
    ],
    ids=["large", "brief", "sequential", "too large for it"],
)
def test_a_command_moves_only_what_repays_starting_the_card(moves, work, has_moved):
    with for_command("auto", owns_process=False), placed(lambda: work):
        assert bool(moves) == has_moved


def test_a_named_device_is_kept(moves):
    with for_command("cpu", owns_process=False), placed(lambda: LARGE):
        pass
    with jax.default_device(jax.devices()[0]), placement.cpu_first(), placed(lambda: LARGE):
        pass
    assert not moves


def test_the_demo_stays_on_the_cpu_and_a_thousand_times_its_points_do_not(moves):
    given = read_scenario(ROOT / "experiments/scenarios/signals.toml")
    work = Job(given.model, given.grid, given.fixed, metrics=given.metrics).work()
    for factor, count in ((1, 0), (1000, 1)):
        scaled = work._replace(core_seconds=factor * work.core_seconds)
        with for_command("auto", owns_process=False), placed(lambda scaled=scaled: scaled):
            assert len(moves) == count


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_a_gpu_that_is_not_there_is_named():
    with pytest.raises(ValueError, match="finds no GPU"), for_command("gpu", owns_process=False):
        pass


@pytest.mark.parametrize(("own", "preallocate"), [({}, "false"), ({"XLA_PYTHON_CLIENT_MEM_FRACTION": ".3"}, None)])
def test_memory_is_taken_as_needed_unless_the_user_has_chosen(monkeypatch, own, preallocate):
    monkeypatch.setattr(os, "environ", own)
    devices.take_memory_as_needed()
    assert own.get("XLA_PYTHON_CLIENT_PREALLOCATE") == preallocate


WATCHING_THE_CARD = """
import os, sys
from jax._src import xla_bridge
from qjax.cli import main

def start():
    print("card started", flush=True)
    os._exit(0)

xla_bridge.register_backend_factory("card", start, priority=-1, fail_quietly=True)
sys.exit(main())
"""


@pytest.mark.slow
@pytest.mark.parametrize(("num", "is_started"), [(3, False), (10**5, True)])
def test_a_command_that_stays_on_the_cpu_never_starts_the_card(tmp_path, num, is_started):
    (tmp_path / "jax_plugins").mkdir()  # as an install of JAX for CUDA has
    axis = f"{{ start = 1, stop = 2, num = {num} }}"
    (tmp_path / "s.toml").write_text(f'model = "erlang_b"\n[grid]\nload = {axis}\nservers = {axis}\n[aggregate]\n')
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    arguments = [sys.executable, "-c", WATCHING_THE_CARD, "sweep", "s.toml"]
    done = subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert ("card started" in done.stdout, "Computed on the CPU" in done.stdout) == (is_started, not is_started)
