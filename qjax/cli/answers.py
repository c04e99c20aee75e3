"""Shows what `qjax design` found: on the terminal, in a file and in a figure."""

import dataclasses
import functools
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax import design
from qjax._declare import Field, keys
from qjax._tables.cells import cell_text, column_text
from qjax._tables.plots import RowSeries, new_panels
from qjax._tables.plots.grid import FEW_VALUES
from qjax._tables.reading import PointsFile
from qjax._tables.results import TEXT_SUFFIXES, Column, ResultTable, write_table
from qjax._tables.sources import STACKED_HEADER
from qjax.cli.output import print_table
from qjax.cli.scenario import Scenario
from qjax.design.problems.grid import read_grid
from qjax.sweep.frames import Fields, described_results, design_metrics, details_last

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_GRID_ROWS = 60
_MAX_FILE_ROWS = 20
_MAX_FILE_COLUMNS = 5
_MAX_PARAGRAPHS = 1000  # of a summary that has one for each problem
_MAX_TROUBLES = 5


def _shown(name: str, value: Any) -> str:
    """Return a number or an array for the terminal. A table of jump probabilities gets three decimals."""
    if isinstance(value, str):
        return value
    digits = ".3f" if name == "jump" else ".6g"
    style: Any = {"float_kind": lambda x: format(x, digits), "bool": lambda x: str(x).lower()}
    return np.array2string(np.asarray(value), 120, separator=", ", threshold=400, formatter=style)


def _values(fields: Fields) -> dict[str, Any]:
    return {name: value for name, (value, _) in fields.items()}


def _undescribed(values: Mapping[str, Any]) -> Fields:
    return {name: (value, Field()) for name, value in values.items()}


def _first_headers(file: PointsFile) -> list[str]:
    """Return the user's headers that the terminal has room for. The ones that stacking made come last, and stay."""
    headers = list(file.cells)
    end = headers.index(STACKED_HEADER) if file.stacked else len(headers)
    made = headers[end:]
    return headers[:end][: max(_MAX_FILE_COLUMNS - len(made), 1)] + made


class Answer:
    """A design, and the scenario that asked for it."""

    def __init__(self, given: Scenario, grid: dict[str, np.ndarray], found: Any) -> None:
        """`grid` has the value of each grid key for every problem, and `found` is the result of `qjax.design`."""
        self.found = found
        self._task = given.tables["design"]["task"]
        self._batch: tuple[int, ...] = np.shape(found.feasible)
        kept_rows = getattr(found.layout.points, "index", None)
        if given.points and self._batch and kept_rows is not None:  # `worst_by` keeps one row of each group
            given = dataclasses.replace(given, points=given.points.take(kept_rows))
            grid = {key: column[kept_rows] for key, column in grid.items()}
        self.given, self.grid = given, grid
        self._file = given.points if self._batch else None  # a fit has one answer for all the rows
        self._metrics = design_metrics(found, given.metrics)
        self._verdict = {"feasible": found.feasible, "converged": found.converged}

    def _entry_names(self) -> dict[str, str]:
        """Return the name with a class, such as `blocking.voice`, of each numbered entry, such as `blocking.0`."""
        names: dict[str, str] = {}
        for name, (value, field) in design_metrics(self.found).items():
            shape = np.shape(value)[len(self._batch) :]
            names |= dict(zip(field.entries(name, shape), field.entries(name, shape, self.given.classes), strict=True))
        return names

    @functools.cached_property
    def statuses(self) -> np.ndarray:
        """The verdict on each problem, in words."""
        found = self.found
        words = np.array(["not converged", "ok"], object)[np.ravel(found.converged).astype(int)]
        if not self._batch:
            return np.array([f"not met: {found.message}"], object) if found.violations else words
        names = self._entry_names()
        for violation in reversed(found.violations):  # the first of a problem's violations is written last, and stays
            named = violation._replace(metric=names.get(violation.metric, violation.metric), problem=())
            words[violation.problem[0]] = f"not met: {named}"
        for row, why in found.skipped.items():
            words[row] = f"skipped: {why}"
        return words  # type: ignore[no-any-return]

    def _row_reasons(self, kind: str) -> dict[int, str]:
        """Return the detail of each status that begins with `kind`, by row."""
        troubled = np.flatnonzero(self.statuses != "ok").tolist()
        return {row: self.statuses[row].partition(": ")[2] for row in troubled if self.statuses[row].startswith(kind)}

    def troubles(self) -> Iterator[str]:
        """Yield a message for each kind of trouble: limits that are not met, unfinished searches, and skipped rows."""
        if self.found.violations and not self._file:
            yield f"not met: {self.found.message}"
        if not self.given.points:
            return
        if self._file:
            kinds = ("not met", "not converged", "skipped")
            reports = {kind: (self._file, self._row_reasons(kind)) for kind in kinds}
        else:
            reports = {"skipped": (self.given.points, self.found.skipped)}
        for kind, (file, reasons) in reports.items():
            if not reasons:
                continue
            lines = [f"{kind}: {len(reasons):,} of {len(file):,} rows"]
            for row, why in list(reasons.items())[:_MAX_TROUBLES]:
                lines.append(why if re.match(r"row \d", why) else f"{file.row_name(row)}: {why}".removesuffix(": "))
            if len(reasons) > _MAX_TROUBLES:
                lines.append(f"and {len(reasons) - _MAX_TROUBLES:,} more")
            yield "\n  ".join(lines)

    def print(self) -> None:
        """Print the whole of one answer, or a line for each of the first problems."""
        decision = _values(self.found.decision)
        if not self._batch:
            print_table([(name, _shown(name, value)) for name, value in (decision | self._verdict).items()])
            print()
            print_table([(name, _shown(name, value)) for name, value in _values(self._metrics).items()])
            return
        count = _MAX_FILE_ROWS if self._file else _MAX_GRID_ROWS
        is_plan = isinstance(self.found, design.Allocation)
        rows = (np.argsort(self.found.rank) if is_plan else np.arange(self._batch[0]))[:count].tolist()
        verdict = self._verdict
        columns: list[tuple[str, list[str]]] = []
        if self._file:
            verdict = {"status": [words.partition(":")[0] for words in self.statuses]}
            users_columns = [(header, self._file.cells[header]) for header in _first_headers(self._file)]
            columns = [(header, [cell_text(cells[row]) for row in rows]) for header, cells in users_columns]
        elif is_plan:
            columns = [("row", list(map(str, rows)))]
        for name, values in (self.grid | decision | verdict).items():
            if np.ndim(values[0]) <= 1:  # a table for each problem fits no line
                columns.append((name, [_shown(name, values[row]) for row in rows]))
        print_table(zip(*(cells for _, cells in columns), strict=True), [name for name, _ in columns])
        if self._batch[0] > count:
            print(f"... and {self._batch[0] - count:,} more rows; -o writes them all")
        if is_plan or self._task == "day_staffing":  # its rows are one problem, with one summary
            print("", *self._sentences(), sep="\n")

    def _comparisons(self) -> dict[str, Fields]:
        """Return the metrics of the `baseline` and the `prices` of the limits, for a task that has them."""
        found, groups = self.found, {}
        if hasattr(found, "baseline"):
            groups["baseline"] = described_results(found.baseline, found.layout.bare, self.given.metrics)
        if hasattr(found, "prices") and not isinstance(found, design.Allocation):  # its price is for no one row
            groups["prices"] = _undescribed(found.prices)
        return groups

    @functools.cached_property
    def summary(self) -> str | list[str]:
        """The result in words, or a text for each problem. It is empty for a task that has none."""
        return getattr(self.found, "summary", "")

    def _sentences(self) -> list[str]:
        """Return the lines of the `summary`. One with very many paragraphs is left out."""
        if isinstance(self.found, design.JumpDesign | design.SplitDesign) and math.prod(self._batch) > _MAX_PARAGRAPHS:
            return []
        lines = self.summary.splitlines() if isinstance(self.summary, str) else list(self.summary)
        return [line.strip() for line in lines if line.strip()]

    def _document(self) -> dict[str, Any]:
        """Return the answer as nested data, for JSON."""
        data: dict[str, Any] = {}
        if self._file:
            data["points"] = {header: column_text(cells) for header, cells in self._file.cells.items()}
        if self.grid:
            data["grid"] = self.grid
        data |= _values(self.found.decision) | self._verdict
        if self._file:
            data["status"] = self.statuses
        data["violations"] = [violation._asdict() for violation in self.found.violations]
        data["metrics"] = _values(self._metrics)
        data |= {name: _values(fields) for name, fields in self._comparisons().items()}
        if isinstance(self.found, design.Allocation):
            data |= {name: getattr(self.found, name) for name in ("cost", "objective", "gap", "prices")}
        if len(self.summary):
            data["summary"] = self.summary
        return data

    def _table(self, suffix: str) -> ResultTable:
        """Return a row for each problem: the user's columns, the grid, the decision, the metrics and the verdict."""
        is_workbook = suffix == ".xlsx"
        fields = _undescribed(self.grid) | self.found.decision | self._metrics
        if not is_workbook:  # there, `status` says it in words
            fields |= _undescribed(self._verdict)
        for group, members in self._comparisons().items():
            fields |= {f"{group}.{name}": member for name, member in members.items()}
        fields = details_last(self.found, fields)
        count = math.prod(self._batch)
        columns = [
            Column(name, np.reshape(value, (count, *np.shape(value)[len(self._batch) :])), field)
            for name, (value, field) in fields.items()
        ]
        if self._file or is_workbook:
            columns.append(Column("status", self.statuses))
        sentences = {f"summary {i}" if i > 1 else "summary": line for i, line in enumerate(self._sentences(), 1)}
        table = ResultTable(
            columns,
            sentences | self.given.about(self.given.tables["design"]),
            self.given.classes,
            document=self._document() if suffix == ".json" else None,
            missing="" if self._file else "nan",
        )
        if not self._file:
            return table
        taken = [column.header for column in (*columns, *table.flat_columns())]
        users_columns = self._file.users_columns(taken, as_text=suffix in TEXT_SUFFIXES)
        return dataclasses.replace(table, columns=[*users_columns, *columns])

    def write(self, path: Path) -> None:
        """Write the answer in the format that the name of `path` ends with."""
        write_table(path, self._table(path.suffix.lower()))

    def figure(self) -> "Figure":
        """Return the figure of a day, of the rows of a file, of curves over a grid, or of one answer."""
        if self._task == "day_staffing":
            from qjax.cli.day import day_figure

            return day_figure(self.given, self.found)
        if isinstance(self.found, design.Allocation):
            return self.found.plot()
        if self._file:
            return self._rows_figure()
        if self.grid:
            return self._grid_figure()
        names = ["plot_convergence"] if isinstance(self.found, design.Extreme) else ["plot", "plot_convergence"]
        pictures = [getattr(self.found, name) for name in names if hasattr(self.found, name)]
        figure, panels = new_panels(len(pictures), 5.2)
        for draw, panel in zip(pictures, panels, strict=True):
            draw(panel)
        return figure

    def _rows_figure(self) -> "Figure":
        """Return a panel for the decision, and one for each metric that has a limit or is named in `metrics`."""
        from qjax.cli.plots import file_figure, row_series

        assert self._file is not None
        label, answers = self.found.headline
        is_headroom = self._task == "largest"
        decided = RowSeries(label, np.asarray(answers, float), Field(), more_is_better=is_headroom)
        metrics = row_series(self.given, design_metrics(self.found))
        asked = [one for one in metrics if one.limit is not None or keys.root(one.name) in (self.given.metrics or ())]
        return file_figure(self.given.name, self._file, [decided, *asked])

    def _grid_figure(self) -> "Figure":
        """Return the answer against the first key of the grid: a curve for each value of the second, or a map."""
        from qjax.design.reports import plots

        found = self.found
        (first_key, first_values), *others = self.given.grid.items()
        if any(len(values) > FEW_VALUES for _, values in others):
            label, answers = found.mapped
            return plots.over_grid(read_grid(self.given.grid), label, answers, found.feasible)
        label, answers = found.headline
        heights = np.reshape(answers, (len(first_values), -1)).T
        feasible = np.reshape(found.feasible, (len(first_values), -1)).T
        names = [f"{key} = {_shown(key, value)}" for key, values in others for value in values] or ["best"]
        curves = dict(zip(names, zip(heights, feasible, strict=True), strict=True))
        if not others and isinstance(found, design.JumpDesign):
            curves["threshold policy"] = (found.threshold.objective, found.threshold.feasible)
        return plots.curves(np.asarray(first_values, float), curves, first_key, label)
