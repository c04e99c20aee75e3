"""All code in the README and the manual runs, every scenario is valid, and the pages agree with the code."""

import re
import shlex

import matplotlib
import pytest

from qjax.cli import main
from qjax.models import catalogue
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SCENARIOS = [path for path in sorted((ROOT / "experiments/scenarios").glob("*.toml")) if "[grid]" in path.read_text()]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.stem
)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    names = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "toml" and (named := re.match(r"# (\S+\.toml)\n", code)):
            (tmp_path / named[1]).write_text(code, "utf-8")
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("qjax "):
                    assert main(shlex.split(line, comments=True)[1:]) == 0, capsys.readouterr().err


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text("utf-8"))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]+)(?:#([\w-]+))?\)", text):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], anchor


@pytest.mark.parametrize("model", catalogue().values(), ids=catalogue())
def test_the_reference_lists_the_model(model):
    row = next(
        line for line in (ROOT / "docs/reference.md").read_text("utf-8").splitlines() if f"`{model.name}`" in line
    )
    assert set(re.findall(r"\w+", row)) >= {*model.parameters, *model.fields}
    assert any(f'model = "{model.name}"' in path.read_text("utf-8") for path in SCENARIOS)
