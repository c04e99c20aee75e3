"""All code in the README and the manual runs, every scenario is valid, and the pages agree with the code."""

import ast
import contextlib
import io
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tokenize
import tomllib
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import xarray as xr
from distributed.cli import dask_worker

import qjax
from qjax._declare import registry
from qjax.cli import main
from qjax.models import catalogue
from tests.helpers import ROOT, local_cluster

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
HEAD = "tcp://head:8786"
SCENARIOS = [path for path in sorted((ROOT / "experiments/scenarios").glob("*.toml")) if "[grid]" in path.read_text()]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder beside the scenarios and a copy of the examples."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    return tmp_path


def shell(script, stand_ins, **variables):
    """What a script prints, with shell functions in place of some programs. Nothing that it starts outlives it."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command, env = ["bash", "-c", f"{stand_ins}\n{script}"], os.environ | {"PATH": path} | variables
    env.pop("XLA_FLAGS", None)
    with open("printed", "w") as printed, subprocess.Popen(command, stdout=printed, env=env, process_group=0) as bash:
        try:
            assert bash.wait(300) == 0
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(bash.pid, signal.SIGKILL)
    return Path("printed").read_text()


def make(target):
    """`make test` is what runs this. Any other target runs with this Python in place of its own environment."""
    if target.startswith("test"):
        assert f"make {target}" in (ROOT / ".ci/run").read_text().splitlines()
        return
    options = ["-f", ROOT / "Makefile", f"BIN={Path(sys.executable).parent}", "VENV=none", "-o", "none/.core"]
    printed = shell(shlex.join(map(str, ["make", *options, target])), "unset MAKEFLAGS")
    assert "100,000 points" in printed
    assert sorted(path.name for path in Path("out").iterdir()) == ["signals.csv", "signals.png"]


def gpu_workers(script):
    calls = [line.split() for line in shell(script, 'dask() { echo "$CUDA_VISIBLE_DEVICES $*"; }').splitlines()]
    assert sorted(call[:2] for call in calls) == [[gpu, "worker"] for gpu in "0123"]
    options = dask_worker.main.make_context("worker", calls[0][2:]).params
    assert (options["nthreads"], options["memory_limit"]) == (1, "0.2")


def slurm_job(script):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    stand_ins = 'hostname() { echo 127.0.0.1; }; srun() { exec "$@"; }; set experiments/scenarios/erlang_b.toml'
    shell(script, stand_ins, PORT=str(port), DASK_TEMPORARY_DIRECTORY=os.getcwd())
    found = xr.open_zarr("out.zarr")
    np.testing.assert_allclose(
        found.erlang_b[-1, -1], qjax.erlang_b(*(found[key].values[-1] for key in ("load", "servers")))
    )


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.stem) for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
)
def test_the_examples_run(page, folder, capsys, monkeypatch):
    monkeypatch.setattr(registry, "declared", dict(registry.declared))  # the pages declare models of their own
    matplotlib.use("agg")
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    for language, code in BLOCK.findall(text):
        if language == "python":
            if plugin := re.match(r"# (\w+\.py)\n", code):
                (folder / plugin[1]).write_text(code, "utf-8")
            with local_cluster(folder, processes=False) if HEAD in code else contextlib.nullcontext() as cluster:
                exec(compile(code.replace(HEAD, cluster.scheduler_address) if cluster else code, page, "exec"), names)
        elif language in ("toml", "csv"):
            name = re.match(rf"# (\S+\.{language})\n", code)[1]
            assert re.search(f"^qjax .* {name}", text, re.MULTILINE), f"no command reads {name}"
            if (folder / name).exists():
                assert tomllib.loads(code) == tomllib.loads((folder / name).read_text("utf-8"))
            (folder / name).write_text(code, "utf-8")
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                program, *words = shlex.split(line, comments=True)
                if program == "make":
                    make(*words)
                elif program == "pip":
                    assert words == ["install", "."], line  # test_package.py builds the wheel and runs it
                else:
                    assert program == "qjax", line
                    assert main(words) == 0, capsys.readouterr().err
        else:
            assert language == "bash", "every block runs"
            (slurm_job if "#SBATCH" in code else gpu_workers)(code)


def unchecked_values(code):
    """The comments that show a result: one with a number or a truth value, on or under a line that prints or shows."""
    showing = set()
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Expr) and not ast.unparse(node).startswith("jax.config."):
            showing.update(range(node.lineno, node.end_lineno + 1))
    for token in tokenize.generate_tokens(io.StringIO(code).readline):
        if token.type == tokenize.COMMENT:
            line = token.start[0] - token.line.lstrip().startswith("#")
            has_value = re.search(r"(?<![\w.])\d|\b(True|False|nan|inf)\b", token.string)
            is_value = re.fullmatch(r"#\s*(about|->|=>?|≈)?[\s\d.,%e()\[\]+−-]+", token.string)
            if is_value or (has_value and line in showing):
                yield token.line.strip()


@pytest.mark.parametrize(
    ("code", "refused"),
    [
        ("print(x)  # 0.2287 for both", True),
        ("x.shape  # (3, 10)", True),
        ("print(x)\n# True", True),
        ("x = f(1)  # about 17.2", True),
        ("print(x)  # by phase, in float64", False),
        ("rates = f(10)  # M/M/60/60 at 10 erlangs", False),
    ],
)
def test_a_value_in_a_comment_is_noticed(code, refused):
    assert bool(list(unchecked_values(code))) == refused


def test_values_in_examples_are_asserted_and_not_left_in_comments():
    blocks = [(page, *block) for page in PAGES for block in BLOCK.findall(page.read_text("utf-8"))]
    found = [(page.name, line) for page, kind, code in blocks if kind == "python" for line in unchecked_values(code)]
    assert found == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_every_python_example_asserts_something(page):
    examples = [code for language, code in BLOCK.findall(page.read_text("utf-8")) if language == "python"]
    assert [code for code in examples if not re.search(r"^\s*(assert |np\.testing\.assert_)", code, re.MULTILINE)] == []


@pytest.mark.slow  # `make test` installs no MkDocs
def test_make_docs_fails_on_a_broken_link(tmp_path, monkeypatch):
    """The recipe and the settings of the real site, on a site of one page."""
    monkeypatch.chdir(tmp_path)
    settings = re.search(r"^validation:\n(  .*\n)+", (ROOT / "mkdocs.yml").read_text("utf-8"), re.MULTILINE)[0]
    Path("mkdocs.yml").write_text(f"site_name: one page\n{settings}")
    Path("docs").mkdir()
    options = ["-f", ROOT / "Makefile", f"BIN={Path(sys.executable).parent}", "VENV=none", "-o", "none/.dev"]
    for link, passes in [("index.md#top", True), ("absent.md", False), ("index.md#absent", False)]:
        Path("docs/index.md").write_text(f"# Top\n\n[a link]({link})\n")
        done = subprocess.run(["make", *options, "docs"], env=os.environ | {"MAKEFLAGS": ""}, capture_output=True)
        assert (done.returncode == 0) == passes, done.stderr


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
