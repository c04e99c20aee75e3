"""A planner's file of intervals, from the command line: the plan, its workbook and picture, and the steady note."""

from pathlib import Path

import openpyxl
import pytest

from qjax import design

CALLS = [15, 25, 30, 25, 19, 15]
SLOTS = ["08:00", "08:15", "08:30", "08:45", "09:00", "09:15"]
CENTRE = 'model = "call_centre"\n[fixed]\nperiod = 900\nhandle_time = 360\nwithin = 20\n'
LIMITS = 'limits = { service_level = "80%" }\n'
STAFFING = f'{CENTRE}[design]\ntask = "day_staffing"\n{LIMITS}'
STEADY = f'{CENTRE}[design]\ntask = "smallest"\nname = "agents"\n{LIMITS}'


def save(slots=SLOTS, dates=("2025-03-03",), calls=CALLS):
    rows = [f"{date},{slot},{offered}" for date in dates for slot, offered in zip(slots, calls, strict=True)]
    Path("p.csv").write_text("\n".join(["Date,Slot,calls", *rows]))


@pytest.mark.slow
def test_the_workbook_and_the_picture_have_both_plans(command, monkeypatch):
    figures = []
    monkeypatch.setattr("qjax.cli.design.save_figure", lambda figure, _: figures.append(figure))
    save(dates=("2025-03-03", "2025-03-04"))
    printed = command(
        "design s.toml --points p.csv -o o.xlsx --plot o.png", STAFFING + 'restart_by = "Date"\nshrinkage = "50%"'
    )
    assert not printed.err
    plan = design.day_staffing(CALLS, 900, 360, 20, limits={"service_level": 0.8})
    sheet = {cells[0]: list(cells[1:]) for cells in openpyxl.load_workbook("o.xlsx").active.iter_cols(values_only=True)}
    assert sheet["agents"] == 2 * plan.agents.tolist()
    assert sheet["scheduled"] == 2 * (2 * plan.agents).tolist()
    assert sheet["steady_agents"] == 2 * plan.steady_agents.tolist()
    assert sheet["steady_service_level"] == pytest.approx(2 * plan.steady_metrics.service_level.tolist())
    agents = figures[0].axes[0]
    assert [step.get_data().values.tolist() for step in agents.patches] == [sheet["agents"], sheet["steady_agents"]]
    assert agents.get_xticklabels()[0].get_text() == "2025-03-03 08:00"


def test_a_gap_and_disorder_are_named(command):
    save([*SLOTS[:5], "09:45"])
    assert "gap: 09:00 is followed by 09:45" in command("design s.toml --points p.csv", STAFFING).err
    save([SLOTS[1], SLOTS[0], *SLOTS[2:]])
    assert "out of order: 08:15 is followed by 08:00" in command("design s.toml --points p.csv", status=1).err


def test_a_day_may_stand_in_the_scenario_but_not_in_its_grid(command):
    listed = STAFFING.replace("[fixed]", f"[fixed]\ncalls = {CALLS}")
    assert "steady_agents" in command("design s.toml", listed).out
    assert "takes no [grid]" in command("design s.toml", listed + "[grid]\npatience = [60, 120]", status=1).err


@pytest.mark.slow
def test_steady_states_at_consecutive_times_name_the_other_task(command):
    save()
    assert "calls last up to 40% of an interval" in command("design s.toml --points p.csv", STEADY).err
    assert not command("design s.toml --points p.csv", STEADY.replace("360", "90")).err
    overloaded = command("sweep s.toml --points p.csv", CENTRE.replace("360", "90") + "agents = 3").err
    assert "the interval at 08:30 is overloaded" in overloaded and "day_staffing" in overloaded
    save(slots=list("abcdef"))
    assert not command("design s.toml --points p.csv", STEADY).err
