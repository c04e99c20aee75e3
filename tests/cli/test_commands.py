"""`qjax eval`, `qjax models`, and what all commands share."""

import contextlib
import json
import os
import shlex
import subprocess
import sys

import jax
import numpy as np
import pytest

import qjax
from qjax import dist
from qjax.cli.catalogue import example_command
from qjax.cli.evaluate import read_values
from qjax.models import catalogue
from qjax.sweep.dataset import plain

WRONG_OPTIONS = {
    "swep s.toml": "Did you mean 'sweep'",
    "sweep s.toml --plto a.png": "Did you mean '--plot'",
    "sweep": "SCENARIO",
}


def test_help_and_version_import_nothing_heavy():
    for option, expected in (("--version", f"qjax {qjax.__version__}"), ("--help", "simulate")):
        done = subprocess.run([sys.executable, "-Ximporttime", "-m", "qjax", option], capture_output=True, text=True)
        assert done.returncode == 0
        assert expected in done.stdout
        assert not {"jax", "numpy"} & set(done.stderr.split())


def test_eval_prints_float64_whatever_the_setting(command):
    with jax.enable_x64(False):
        name, value = command("eval erlang_b load=2 servers=3").out.split()
    assert (name, float(value)) == ("erlang_b", pytest.approx(4 / 19, rel=1e-14))
    assert json.loads(command("eval erlang_b --json load=2 servers=3").out) == {"erlang_b": pytest.approx(4 / 19)}


def test_eval_takes_lists_and_their_entries(command):
    found = json.loads(command("eval multirate.link loads=[1, 5] loads.1=1 demands=1,2 capacity=2 --json").out)
    np.testing.assert_allclose(found["blocking"], [3 / 7, 5 / 7])
    np.testing.assert_allclose(found["occupancy"], [2 / 7, 2 / 7, 3 / 7])


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("'x=Geometric(mean=4)'", dist.Geometric(4)),
        ("x='dist.geometric(4, minimum = 0)'", dist.Geometric(4, 0)),
        ("""x='{ kind = "Geometric", mean = 4 }'""", dist.Geometric(4)),
        ("""x='{"kind": "Geometric", "mean": 4}'""", dist.Geometric(4)),
        ('x={kind = "Geometric", mean = 4}', dist.Geometric(4)),
        ("x=kind=Geometric x=mean=4", dist.Geometric(4)),
        ("x.kind=Geometric x.mean=4", dist.Geometric(4)),
        ("x='[Poisson(2), [0, 1]]'", [dist.Poisson(2), [0, 1]]),
        ("x.0.kind=Poisson x.0.mean=2 x.1.kind=Poisson x.1.mean=3", [dist.Poisson(2), dist.Poisson(3)]),
        ("x='discretize(Gamma(2, shape=3), step=1/4)'", dist.discretize(dist.Gamma(2, 3), 0.25)),
        ("x='empirical([1, 1, 2, 2])'", dist.Table([0, 0.5, 0.5])),
        ("x = -1e-3", -0.001),
        ("x=direct", "direct"),
    ],
)
def test_values_are_read_as_people_type_them(typed, expected):
    assert plain(read_values(qjax.erlang_b, shlex.split(typed))) == plain({"x": expected})


@pytest.mark.parametrize(
    ("line", "message"),
    [
        *WRONG_OPTIONS.items(),
        ("sweep absent.toml", "absent.toml: No such file"),
        ("models erlang_bb", "Did you mean 'erlang_b'"),
        ("eval erlang_b lod=1 servers=1", "Did you mean 'load'"),
        ("eval erlang_b load=1", "needs servers"),
        ("eval erlang_b load=-1 servers=1", "load must be"),
        ("eval erlang_b load=many servers=1", "load must be a number"),
        ("eval erlang_b load=1,5 servers=1", "ambiguous"),
        ("eval erlang_b load=1 load=2", "twice"),
        ("eval erlang_b 1 2", "expected name=value"),
        ("eval erlang_b load=1/0 servers=1", "cannot read"),
        ("eval erlang_b load=Geometrc(4)", "Did you mean 'Geometric'"),
        ("eval erlang_b load=Geometric(men=4)", "Did you mean 'mean'"),
        ("""eval erlang_b 'load=open("made", "w")' servers=1""", "unknown law 'open'"),
    ],
)
def test_a_mistake_is_one_line(command, tmp_path, line, message):
    printed = command(line, status=2 if line in WRONG_OPTIONS else 1)
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("model", catalogue().values(), ids=catalogue())
def test_every_model_is_described_with_an_example_that_reads_back(command, model):
    assert model.summary in command("models").out
    text = command(f"models {model.name}").out
    assert all(name in text for name in (*model.parameters, *model.fields, example_command(model)))
    assert plain(read_values(model, shlex.split(example_command(model))[3:])) == plain(model.example)


@pytest.mark.parametrize(
    ("line", "table"),
    [
        ("eval erlang_b load=20 servers=30", ""),
        ("sweep s.toml", "[grid]\nservers = [30]"),
        ("design s.toml", '[design]\ntask = "smallest"\nname = "servers"\nlimits = 0.01'),
    ],
)
def test_files_are_written_although_the_reader_of_a_pipe_has_left(command, tmp_path, line, table):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w", buffering=1) as pipe, contextlib.redirect_stdout(pipe), contextlib.redirect_stderr(pipe):
        command(f"{line} -o out.csv", f'model = "erlang_b"\n[fixed]\nload = 20\n{table}')
    assert "0.00845749834" in (tmp_path / "out.csv").read_text()
