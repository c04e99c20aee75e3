"""Scenario files."""

import pytest

from qjax import dist
from qjax.cli.scenario import read_scenario
from qjax.sweep.dataset import plain

TEXT = '# Zürich\nmodel = "erlang_b"\nmetrics = "erlang_b"\n\n[fixed]\nservers = 3\n\n[grid]\nload = [1, 2.5]\n'


@pytest.fixture
def read(tmp_path):
    def reading(data):
        path = tmp_path / "s.toml"
        path.write_bytes(data if isinstance(data, bytes) else f'model = "erlang_b"\n{data}'.encode())
        return read_scenario(path)

    return reading


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends_change_nothing(read, encoding, ending):
    found = read(TEXT.replace("\n", ending).encode(encoding))
    assert (found.fixed, found.grid, found.metrics) == ({"servers": 3}, {"load": [1, 2.5]}, ["erlang_b"])


@pytest.mark.parametrize(
    ("spec", "values"),
    [
        ("{ start = 1, stop = 2, num = 3 }", [1, 1.5, 2]),
        ("{ start = 0.1, stop = 0.7, step = 0.2 }", [0.1, 0.3, 0.5, 0.7]),
        ("{ start = 10, stop = 1, step = -4 }", [10, 6, 2]),
        ("{ start = 5, stop = 5, step = 1 }", [5]),
        ('{ start = 2, stop = 32, num = 5, scale = "log" }', [2, 4, 8, 16, 32]),
        ("{ start = 1, stop = 32, num = 2, scale = “log” }", [1, 32]),
    ],
)
def test_ranges_hold_the_values_that_were_meant(read, spec, values):
    assert list(read(f"[grid]\nload = {spec}").grid["load"]) == values


@pytest.mark.parametrize(
    "grid",
    [
        "[grid]\nx.step = { start = 1, stop = 2, step = 1 }",
        '[grid]\n"x.step" = [1, 2]',
        "[grid.x.step]\nstart = 1\nstop = 2\nnum = 2",
    ],
)
def test_dotted_keys_may_be_quoted_or_nested(read, grid):
    assert plain(read(grid).grid) == {"x.step": [1, 2]}


def test_laws_are_built_and_may_leave_a_parameter_to_the_grid(read):
    found = read("""
        [fixed]
        a = { kind = "discretize", law = { kind = "Uniform", low = 2 }, step = 0.5 }
        b = [{ kind = "Poisson" }, { kind = "empirical", samples = [1, 1] }]
        "c.kind" = "Exponential"
        "c.mean" = 2
        [grid]
        a.law.high = [1, 3]
        b.0.mean = [4, 5]
        d = [{ kind = "Poisson", mean = 1 }]
        [design]
        anything = 1
    """)
    a, b = dist.discretize(dist.Uniform(2, 3), 0.5), [dist.Poisson(4), dist.Table([0, 1])]
    assert plain(found.fixed) == plain({"a": a, "b": b, "c": dist.Exponential(2)})
    assert plain(found.grid["d"]) == plain([dist.Poisson(1)])
    assert found.tables == {"design": {"anything": 1}, "simulate": {}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"", "must name a model"),
        (bytes(range(256)), "not a text file"),
        ("[gird]", "Did you mean 'grid'"),
        ("fixed = 3", "must be a table"),
        ("metrics = [1]", "list of names"),
        ("[fixed]\nmetrics = ['a']", "move it to the top"),
        ("[fixed]\nload = 1,5", "line 3.*load = 1,5"),
        ("[fixed]\nload = true", "load must be a number"),
        ("[fixed]\nload = 2024-01-02", "load must be a number"),
        ("[fixed]\nx = { kind = 'Gamma', mean = 1 }", "x: Gamma needs shape"),
        ("[fixed]\nx = { kind = 'Gamma', mean = -1, shape = 1 }", "x: Gamma mean must be"),
        ("[fixed]\nx = { kind = '__import__', name = 'os' }", "unknown law"),
        ("[fixed]\nx = [{ mean = 1 }]", "needs its kind"),
        ("[fixed]\nx.a = 1\n'x.a' = 2", "twice"),
        ("[grid]\nload = 3", r"belongs in \[fixed\]"),
        ("[grid]\nload = { start = 1, stpo = 2, num = 3 }", "Did you mean 'stop'"),
        ("[grid]\nload = { start = 1, stop = 2, num = 3, step = 1 }", "either num or step"),
        ("[grid]\nload = { start = 1, stop = 2, num = 2.5 }", "num must be a whole"),
        ("[grid]\nload = { start = 1, stop = inf, num = 2 }", "stop must be a finite"),
        ("[grid]\nload = { start = 1, stop = 2, step = -1 }", "does not lead"),
        ("[grid]\nload = { start = 0, stop = 2, num = 3, scale = 'log' }", "above 0"),
        ("[grid]\nload = { start = 0, stop = 1, step = 1e-12 }", "would need about 29.1 TiB"),
        ("[grid]\na = { start = 0, stop = 1, num = 1e8 }\nb = { start = 0, stop = 1, num = 1e8 }", "the limit is"),
    ],
)
def test_mistakes_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(ValueError, match=rf"s\.toml.*{message}"):
        read(text)
