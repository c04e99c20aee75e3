"""The package as a whole: a light import, layers that point down, and a wheel that works away from the checkout."""

import ast
import collections
import fnmatch
import subprocess
import sys
import zipfile

from tests.helpers import ROOT, slow_patterns

LAYERS = [
    "_version",
    "_errors",
    "_status",
    "_messages",
    "_backend",
    "_numerics",
    "dist",
    "_declare",
    "_engine",
    "models",
    "simulate",
    "_tables",
    "_limits",
    "design",
    "sweep",
    "cli",
]


def python(code, *args, cwd=ROOT):
    return subprocess.run(
        [sys.executable, "-c", code, *args], cwd=cwd, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def test_importing_loads_no_jax_and_using_a_name_changes_no_setting():
    code = """
import sys, qjax
print([name for name in ("jax", "numpy", "xarray") if name in sys.modules])
import jax
from jax._src import xla_bridge
before = dict(jax.config.values)
qjax.erlang_b, qjax.dist.Geometric(2), qjax.design.minimize, qjax.simulate.signals
print(xla_bridge.backends_are_initialized(), [k for k, v in before.items() if jax.config.values[k] != v])
"""
    assert python(code).splitlines() == ["[]", "False []"]


def test_a_family_imports_by_its_public_name():
    code = """
from qjax.resource import signals
import qjax.priority, qjax.models.priority, importlib.util
same = qjax.priority.exact is qjax.models.priority.exact
print(signals is qjax.resource.signals, same, importlib.util.find_spec("qjax.absent"))
"""
    assert python(code).split() == ["True", "True", "None"]


def imported_by(path):
    """Yield the parts of the dotted name of everything that a file imports from qjax, after `qjax`."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                package, *parts = f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".").split(".")
                if package == "qjax":
                    yield parts


def test_imports_point_down():
    for path in (ROOT / "qjax").glob("*/**/*.py"):
        own = LAYERS.index(path.relative_to(ROOT).parts[1])
        for parts in imported_by(path):
            assert LAYERS.index(parts[0]) <= own, (path, parts)


def test_in_design_only_the_tasks_join_searches_and_reports():
    design = ROOT / "qjax" / "design"
    used = collections.defaultdict(set)
    for path in design.glob("*/**/*.py"):
        folder = path.relative_to(design).parts[0]
        used[folder] |= {parts[1] for parts in imported_by(path) if parts[0] == "design"} - {folder}
    assert used == {
        "tasks": {"line", "descent", "reports", "problems"},
        "line": {"problems"},
        "descent": {"problems"},
        "reports": {"problems"},
        "problems": set(),
    }
    assert [path.name for path in design.glob("*.py")] == ["__init__.py"]


def test_each_class_name_is_used_once():
    places = collections.defaultdict(list)
    for path in sorted((ROOT / "qjax").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(str(path.relative_to(ROOT)))
    assert "Law" in places
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}


def test_no_folder_of_tests_is_skipped_for_its_name(pytestconfig):
    folders = {path.parent.name for path in (ROOT / "tests").rglob("test_*.py")}
    assert "dist" in folders
    assert not any(fnmatch.filter(folders, pattern) for pattern in pytestconfig.getini("norecursedirs"))


def test_the_list_of_slow_tests_names_tests_that_exist():
    tests = [
        f"{path.relative_to(ROOT).as_posix()}::{node.name}"
        for path in (ROOT / "tests").rglob("test_*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.FunctionDef)
    ]
    assert [pattern for pattern in slow_patterns() if not fnmatch.filter(tests, pattern.partition("[")[0])] == []


def test_the_wheel_runs_a_sweep_outside_the_checkout(tmp_path):
    wheel = python("import sys, hatchling.build; print(hatchling.build.build_wheel(sys.argv[1]))", tmp_path).strip()
    assert wheel.startswith("qjax_queueing-")
    with zipfile.ZipFile(tmp_path / wheel) as archive:
        archive.extractall(tmp_path)
    code = "import qjax; print(qjax.__file__, qjax.sweep(qjax.erlang_b, {'load': [1]}, {'servers': 2}).erlang_b.item())"
    location, value = python(code, cwd=tmp_path).rsplit(maxsplit=1)
    assert location.startswith(str(tmp_path))
    assert abs(float(value) - 0.2) < 1e-12
