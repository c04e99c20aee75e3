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
