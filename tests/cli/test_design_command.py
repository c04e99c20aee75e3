"""`qjax design`, in this process."""

import json

import pandas as pd
import pytest

from qjax.cli import design
from qjax.cli.scenario import read_scenario
from tests.helpers import ROOT

SERVERS = 'model = "erlang_b"\n[fixed]\nload = 100\n[design]\ntask = "smallest"\nname = "servers"\n'


def test_a_table_is_printed_written_and_drawn(command, tmp_path):
    grid = "[grid]\nload = [10, 100]\nlimits.erlang_b = [0.01, 0.1]\n"
    out = command("design s.toml -o table.csv --plot table.svg", SERVERS + grid).out
    assert out.splitlines()[3].split() == ["100", "0.01", "117", "true", "true"]
    assert pd.read_csv("table.csv").servers.tolist() == [18, 13, 117, 97]
    assert (tmp_path / "table.svg").stat().st_size > 0


def test_an_impossible_request_has_its_own_status(command, tmp_path):
    scenario = SERVERS + "limits = { erlang_b = 0.01 }\nhigh = 100\n"
    assert "the best value reached is 0.0757005" in command("design s.toml -o answer.json", scenario, status=3).err
    answer = json.loads((tmp_path / "answer.json").read_text())
    assert (answer["servers"], answer["feasible"], answer["violations"][0]["limit"]) == (100, False, 0.01)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (SERVERS, "needs limits"),
        (SERVERS + "limit = 1\n", "Did you mean 'limits'"),
        (SERVERS.replace("smallest", "smalest"), "Did you mean 'smallest'"),
        (SERVERS.replace("smallest", "capacity_split"), 'needs model = "multirate.overflow"'),
        (SERVERS + "limits = { erlang_b = [0.1, 0.2] }\n", "list them in [grid]"),
        ('model = "erlang_b"', "needs a [design] table"),
    ],
)
def test_a_mistake_is_one_message(command, scenario, message):
    err = command("design s.toml", scenario, status=1).err
    assert message in err and err.count("\n") == 1


@pytest.mark.parametrize("path", sorted((ROOT / "experiments/scenarios").glob("design_*.toml")), ids=lambda p: p.stem)
def test_each_scenario_asks_a_complete_question(path):
    given = read_scenario(path)
    task, _ = design._question(given, design._columns(given))
    assert task == given.tables["design"]["task"]


def test_a_fine_grid_of_two_keys_is_drawn_as_a_map(command, tmp_path):
    grid = "[grid]\nlimits.erlang_b = [0.01, 0.1]\nload = { start = 1, stop = 8, step = 1 }\n"
    command("design s.toml --plot map.svg", SERVERS + grid)
    picture = (tmp_path / "map.svg").read_text()
    assert "<image" in picture and "limits.erlang_b" in picture


def test_a_budget_is_shared_among_the_cells_of_a_file(command, tmp_path):
    scenario, cells = (ROOT / "examples/upgrades.toml").read_text(), ROOT / "examples/cells.csv"
    out = command(f"design s.toml --points {cells} --skip-bad-rows -o plan.csv --plot plan.svg", scenario).out
    plan = pd.read_csv("plan.csv").dropna(subset="capacity").sort_values("rank")
    assert (plan.capacity - plan["Installed units"]).sum() == plan.spent.sum() == 200
    assert out.splitlines()[1].startswith(plan.Cell.iloc[0]) and "Spend 200 of the budget of 200." in out
    assert "What a budget buys" in (tmp_path / "plan.svg").read_text()
    err = command(
        f"design s.toml --points {cells} --skip-bad-rows", scenario + 'limits.blocking = "0.01%"', status=1
    ).err
    assert "the budget is 200, and the cheapest plan that meets the limits costs" in err


def test_a_budget_is_shared_among_rows_listed_in_the_scenario(command, tmp_path):
    scenario = SERVERS.replace("100", "[4, 15]").replace("smallest", "allocate")
    command("design s.toml -o plan.json", scenario + 'options = [5, 10, 20]\nbudget = 25\nminimize = "erlang_b"')
    plan = json.loads((tmp_path / "plan.json").read_text())
    assert (plan["servers"], plan["cost"], plan["gap"]) == ([5, 20], 25, 0)


def test_a_file_gives_each_row_its_options_price_and_weight(command, tmp_path):
    rows = ["Site,load,Costs,Weights,options.0,options.1,Budget", "a,4,1,1,5,8,x", "b,15,1.5,2,10,20,y", "c,3,1,1,2,6,"]
    (tmp_path / "sites.csv").write_text("\n".join(rows))
    scenario = 'model = "erlang_b"\n[design]\ntask = "allocate"\nname = "servers"\nbudget = 42\nminimize = "erlang_b"'
    out = command("design s.toml --points sites.csv -o plan.csv", scenario).out
    plan = pd.read_csv("plan.csv")
    assert (plan.servers.tolist(), plan.spent.tolist()) == ([5, 20, 6], [5, 30, 6])
    assert f"to {plan.Weights @ plan.erlang_b:.6g}." in out and "b: 10 -> 20" in out
