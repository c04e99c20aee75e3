"""The figures of sweeps and of points files, and the times of a table's rows."""

import numpy as np
import pytest
from matplotlib.colors import LogNorm
from matplotlib.contour import ContourSet

import qjax
from qjax._declare import Field
from qjax._tables.plots import RowSeries, rows_figure
from qjax._tables.times import find_times
from qjax.cli.plots import Plot
from qjax.cli.scenario import read_scenario
from qjax.sweep.job import Job
from qjax.sweep.run import Run

LOADS = np.linspace(0.5, 9, 7)


def drawn(grid, given=None, kind=None, **arguments):
    job = Job("erlang_b", grid, **arguments)
    plot = Plot(job, given, kind)
    return Run(job, watchers=[plot]).in_memory().erlang_b, plot.figure().axes[0]


def test_one_axis_gives_lines_in_order_on_a_log_scale():
    values, panel = drawn({"load": [3.0], "servers": [8, 1, 5, 2, 12]})
    np.testing.assert_array_equal(panel.lines[0].get_xydata().T, [[1, 2, 5, 8, 12], values.sortby("servers")[0]])
    assert (panel.get_xlabel(), panel.get_yscale()) == ("servers", "log")
    with pytest.raises(ValueError, match="a heat map needs two axes"):
        drawn({"load": [3.0], "servers": [1, 2]}, kind="heatmap")


def test_an_axis_with_few_values_gives_a_curve_for_each():
    values, panel = drawn({"servers": [1, 2, 5], "load": LOADS})
    np.testing.assert_array_equal([line.get_ydata() for line in panel.lines], values)
    assert [text.get_text() for text in panel.get_legend().texts] == ["1", "2", "5"]
    assert (panel.get_xlabel(), panel.get_legend().get_title().get_text()) == ("load", "servers")


def test_a_heat_map_shows_an_even_sample(monkeypatch):
    monkeypatch.setattr("qjax.cli.plots._MAX_SAMPLES", {2: 3})
    values, panel = drawn({"load": LOADS, "servers": [1, 2, 5, 8, 12]}, kind="heatmap", chunk_size=3)
    np.testing.assert_array_equal(panel.collections[0].get_array().T, values[::3, ::2])
    assert isinstance(panel.collections[0].norm, LogNorm)
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("load", "servers")


def test_contours_lie_at_the_decades_and_at_the_limit(tmp_path):
    (tmp_path / "s.toml").write_text('model = "erlang_b"\n[design]\nlimits = "2%"')
    _, panel = drawn({"load": np.linspace(4, 9, 20), "servers": range(5, 16)}, read_scenario(tmp_path / "s.toml"))
    assert {text.get_text() for text in panel.texts} >= {"10%", "1%", "0.1%", "limit 2%"}
    limit = [one for one in panel.collections if isinstance(one, ContourSet)][-1]
    load, servers = limit.get_paths()[0].vertices.T
    np.testing.assert_allclose(qjax.erlang_b(load, servers), 0.02, rtol=0.02)


HOURS = [str(hour) for hour in range(8, 16)]


@pytest.mark.parametrize(
    ("labels", "step", "last"),
    [
        ({"t": ["2025-03-03 23:30:00.000", "2025-03-04 00:00:00.000"]}, 1800, "2025-03-04 00:00"),
        ({"t": ["2025-03-03T08:00:00.000Z", "2025-03-03T08:15:00.000Z"]}, 900, "2025-03-03 08:15Z"),
        ({"t": ["2025-10-26 02:30:00+02:00", "2025-10-26 02:00:00+01:00"]}, 1800, "2025-10-26 02:00+01:00"),
        ({"t": ["2025-03-03 23:00:00", "2025-03-04", "2025-03-04 01:00:00"]}, 3600, "2025-03-04 01:00"),
        ({"t": ["3/4/2025 11:30 PM", "3/5/2025 12:00 AM"]}, 1800, "3/5/2025 12:00 AM"),
        ({"t": ["04.03.2025 23:30-24:00", "05.03.2025 00:00-00:30"]}, 1800, "05.03.2025 00:00-00:30"),
        ({"t": ["08:00:00.000", "08:30:00.000"]}, 1800, "08:30"),
        ({"t": ["0 days 08:00:00", "0 days 08:30:00"]}, 1800, "08:30"),
        ({"t": ["11 am", "12 pm", "1 pm"]}, 3600, "1 pm"),
        (
            {"AHT": ["0:04:00", "0:03:10", "0:05:00"], "t": ["8:00 - 8:30", "8:30 - 9:00", "9:00 - 9:30"]},
            1800,
            "9:00 - 9:30",
        ),
        ({"Date": ["4 Mar 2025", "", "5 Mar 2025"], "Hour": ["22", "23", "0"]}, 3600, "5 Mar 2025 00:00"),
        ({"Date": ["2025-03-04"] * 2, "hour": ["8", "8"], "minute": ["0", "20"]}, 1200, "08:20"),
        ({"d": ["20250303"] * 8 + ["20250304"] * 8, "x": HOURS * 2}, 3600, "20250304 15:00"),
        ({"Day": ["Sun", "Mon"], "Interval": ["2330", "0"]}, 1800, "Mon 00:00"),
    ],
)
def test_the_times_of_rows_are_found(labels, step, last):
    times = find_times(labels)
    assert (times.usual_step(), times.names[-1], times.has_clock) == (step, last, True)
    assert times.regularity() > 0.9


def row_names(labels):
    count = len(next(iter(labels.values())))
    panel = rows_figure("", labels, range(2, count + 2), [RowSeries("x", np.arange(count, 0, -1.0), Field())]).axes[0]
    bars = "worst" in panel.get_xlabel()
    return bars, [text.get_text() for text in (panel.get_yticklabels() if bars else panel.get_xticklabels())]


def test_rows_are_named_by_what_tells_them_apart():
    assert row_names({"Region": ["North"] * 3}) == (True, ["row 2", "row 3", "row 4"])
    assert row_names({"Region": ["North"] * 3, "Id": ["17", "4", "9"]}) == (True, ["17", "4", "9"])
    assert row_names({"Built": ["2020-01-05", "2019-03-07"], "Site": ["A", "B"]}) == (True, ["A", "B"])
    assert row_names({"Date": ["2025-03-04"] * 2, "Sector": ["1", "2"]}) == (True, ["1", "2"])
    assert row_names({"Site": ["A"] * 2, "Date": ["2025-03-04"] * 2, "Hour": ["8", "9"]}) == (False, ["08:00", "09:00"])
