"""`qjax simulate`."""

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax.cli.comparison import simulator_for
from qjax.cli.scenario import read_scenario
from tests.helpers import ROOT

SYSTEM = {"low_rate": 0.35, "service_rate": 1.0, "high_buffer": 3, "low_buffer": 4, "jump": 0.3}
PRIORITY = 'model = "priority.exact"\n[fixed]\n' + "".join(f"{name} = {value}\n" for name, value in SYSTEM.items())
PRIORITY += "[grid]\nhigh_rate = [0.6, 0.9]\n[simulate]\nevents = 2e3\nreplications = 8\n"
FRACTIONAL = """model = "fractional.unlimited"
[fixed]
load = 2
demand = { kind = "Exponential", mean = 1 }
[grid]
at = [1, 3, 60]
"""


def test_prints_writes_and_draws_the_models_beside_the_simulation(command, tmp_path):
    printed = command("simulate s.toml --seed 7 -o out.csv --plot out.png", PRIORITY + 'compare = "priority.merged"')
    assert not printed.err and "±" in printed.out and "priority.merged" in printed.out
    table = pd.read_csv("out.csv").query("result == 'low_loss'")
    found = qjax.simulate.priority(7, high_rate=0.9, **SYSTEM, events=2000, replications=8)
    np.testing.assert_allclose(
        table.iloc[1][["simulated", "half_width"]].tolist(), [found[0].low_loss, found[1].low_loss]
    )
    np.testing.assert_allclose(table["priority.exact"], qjax.priority.exact(high_rate=[0.6, 0.9], **SYSTEM).low_loss)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_law_over_a_grid_marks_what_is_too_rare(command):
    printed = command("simulate s.toml --events 4000 --replications 8 -o out.parquet", FRACTIONAL)
    assert printed.err.count("warning") == 1 and "too short" in printed.err
    table = pd.read_parquet("out.parquet").query("result == 'survival'")
    assert list(table.note) == ["", "", "too rare"]
    assert np.all(abs(table.simulated - table["fractional.unlimited"]) < 2 * table.half_width)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ('model = "erlang_b"', "erlang_b has no simulator"),
        (PRIORITY + "evnts = 5", "Did you mean 'events'"),
        (PRIORITY + "seed = 1.5", "seed must be a whole number"),
        (PRIORITY + 'compare = ["retrial.exact"]', "different systems"),
        ('metrics = ["low_los"]\n' + PRIORITY, "Did you mean 'low_loss'"),
        (PRIORITY.replace("jump", "jmp"), "Did you mean 'jump'"),
        (PRIORITY.replace("0.9]", "-1]"), "high_rate must be"),
        (PRIORITY.replace("0.35", "[0.1, 0.2]"), "low_rate has extra axes"),
        (PRIORITY.replace("[0.6, 0.9]", "{ start = 0, stop = 1, num = 20000 }"), "20,000 simulations"),
    ],
)
def test_a_mistake_is_one_message(command, scenario, message):
    printed = command("simulate s.toml", scenario, status=1)
    assert message in printed.err and printed.err.count("\n") == 1


def test_every_system_has_a_scenario():
    paths = (ROOT / "experiments/scenarios").glob("simulate_*.toml")
    found = {path.stem.replace("_", "."): simulator_for([read_scenario(path).model]).name for path in paths}
    assert len(found) == 7 and all(name == simulator for name, simulator in found.items())
