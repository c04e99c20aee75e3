"""The scripts in experiments/, most of which are too slow to run here, still fit the library."""

import ast
import importlib

import pytest

from tests.helpers import ROOT

SCRIPTS = sorted((ROOT / "experiments").rglob("*.py"))


def test_every_script_imports_names_that_exist():
    wanted = {
        (node.module, alias.name)
        for script in SCRIPTS
        for node in ast.walk(ast.parse(script.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "qjax"
        for alias in node.names
    }
    assert ("qjax._tables.plots", "save_figure") in wanted
    assert [(module, name) for module, name in wanted if not hasattr(__import__(module, fromlist=[name]), name)] == []


@pytest.mark.parametrize("paper", ["signals", "overflow", "fractional", "retrial", "priority"])
def test_each_papers_script_loads(paper):
    assert callable(importlib.import_module(f"experiments.papers.{paper}").run)


MODULE = """
%add (a: f64[8,3]) -> f64[8,3] {
  %a = f64[8,3]{1,0} parameter(0)
  ROOT %sum = f64[8,3]{1,0} add(%a, %a)
}
%put (all: f64[5,8], row: f64[1,8]) -> f64[5,8] {
  %all = f64[5,8]{1,0} parameter(0)
  %row = f64[1,8]{1,0} parameter(1)
  ROOT %updated = f64[5,8]{1,0} dynamic-update-slice(%all, %row)
}
%body (state: f64[8,3]) -> f64[8,3] {
  %state = f64[8,3]{1,0} parameter(0)
  %stored = f64[5,8]{1,0} fusion(%state), kind=kLoop, calls=%put
  ROOT %next = f64[8,3]{1,0} fusion(%state), kind=kLoop, calls=%add
}
ENTRY %main (x: f64[8,3]) -> pred[8] {
  %x = f64[8,3]{1,0} parameter(0)
  %known = f64[8,3]{1,0} while(%x), body=%body, backend_config={"known_trip_count":{"n":"5"}}
  %unknown = f64[8,3]{1,0} while(%known), body=%body
  ROOT %kernel = (pred[8]{0}, f32[8]{0}) custom-call(%unknown), custom_call_target="mosaic_gpu_v2"
}
"""


def test_the_costs_of_a_module_count_trips_and_updates_in_place():
    costs = importlib.import_module("experiments.hlo_costs").costs
    assert costs(MODULE) == (5 * 2 + 3 + 1, 1, 6 * (64 + 192) + 8 + 32)
