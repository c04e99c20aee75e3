"""The steps from the table that a file holds to the points of a command, with every check on the way."""

import dataclasses
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qjax._tables import units
from qjax._tables.blanks import read_blanks
from qjax._tables.cells import cell_text
from qjax._tables.formats import read_sheet
from qjax._tables.formats.number_formats import parse_format
from qjax._tables.meanings import range_of
from qjax._tables.reading.advice import advice, is_timetable
from qjax._tables.reading.headers import Wanted, squeezed
from qjax._tables.reading.margins import is_totals, is_units
from qjax._tables.reading.numerals import Numerals
from qjax._tables.reading.points_file import PointsFile, stack
from qjax._tables.reading.values import BARE, PER_CENT, SECONDS, ColumnReader, ColumnValues, text_cells
from qjax._tables.sheets import Sheet
from qjax._tables.sources import ColumnSource, Sources, layers_of, listed, only_stacked, stacked_headers

_MAX_COMPLAINTS = 1000

Readings = dict[tuple[str, ColumnSource], ColumnValues]
"""What was read for each key in each of its columns."""


class FileOptions(NamedTuple):
    """The options of a command that describe its points file."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    durations: str | None = None
    skip_bad_rows: bool = False


def _as_saved(sheet: Sheet, wanted: Wanted) -> PointsFile:
    """Return each column that holds anything, under a header of its own. No key is read yet."""
    cells, formats = {}, {}
    for i, (header, column) in enumerate(zip(sheet.header, sheet.columns, strict=True)):
        if not header and column.dtype == object and np.all(column == ""):
            continue
        name = " ".join(header.split()) or f"column_{i + 1}"
        if name in cells and squeezed(name) in wanted.named_headers:
            raise ValueError(f"two columns have the header {name!r}")
        while name in cells:
            name += "_"
        cells[name] = column
        if sheet.formats:
            formats[name] = sheet.formats[i]
    if not cells:
        raise ValueError("the file is empty")
    broken_rows = np.flatnonzero(np.isin(sheet.row_numbers, list(sheet.broken))).tolist()
    skipped = {row: sheet.broken[sheet.row_numbers[row]] for row in broken_rows}
    return PointsFile(
        wanted.in_file(list(cells)), sheet.row_numbers, cells, formats, {}, {}, {}, {}, skipped, sheet.typed
    )


def _headers_in(sources: Sources) -> set[str]:
    return {source.header for entry in sources.values() for source in listed(entry)}


def _find_sources(file: PointsFile) -> Sources:
    """Return the columns of each key, or raise an error that says which keys lack one."""
    wanted = file.wanted
    sources = wanted.match(list(file.cells))
    for key in [key for key in sources if key in (wanted.given or ()) and key not in wanted.columns]:
        header = listed(sources[key])[0].header
        if key not in wanted.log_keys and is_timetable(
            file.cells[header]
        ):  # such as a column "Period" beside `period = 1800`
            units.warn(f"column {header!r} holds times of day, so {key} keeps its value in the scenario")
            del sources[key]
    missing = wanted.missing([key for key in sources if wanted.takes(key)])
    if missing:
        unused = {header: cells for header, cells in file.cells.items() if header not in _headers_in(sources)}
        raise ValueError(advice(wanted, missing, list(file.cells), unused))
    return sources


def _captions(file: PointsFile, headers: Collection[str], units_row: Mapping[str, str]) -> dict[str, str]:
    """Return each header followed by what else names its unit: the row of units, and a format such as `0 "min"`."""
    captions = {}
    for header in headers:
        literals = [parse_format(text).literal.strip() for text in dict.fromkeys(file.formats.get(header, ()))]
        format_unit = next(filter(units.time_unit_named, literals), None)
        captions[header] = " ".join(filter(None, [header, units_row.get(header), format_unit]))
    return captions


def _read_columns(
    file: PointsFile, sources: Sources, captions: Mapping[str, str], delimiter: str, options: FileOptions
) -> Readings:
    """Return the values in every column that sets a key. All of them together show how the file writes numbers."""
    texts = [file.cells[header][text_cells(file.cells[header])] for header in captions]
    numerals = Numerals(texts, delimiter, options.decimal)
    readings = {}
    for key, entry in sources.items():
        for source in listed(entry):
            units.require_fitting_unit(file.wanted.function, key, source.unit)
            reader = ColumnReader(file.wanted.function, key, captions[source.header], numerals, options.durations)
            readings[key, source] = reader.read(file.cells[source.header], file.formats.get(source.header))
    return readings


def _rows_before_totals(file: PointsFile, readings: Readings, path: Path) -> int:
    """Return how many rows are left without the rows of totals or means at the end."""
    inputs = {source.header for _, source in readings}
    for last in range(len(file) - 1, 0, -1):
        is_bad = last in file.skipped or any(last in column.complaints for column in readings.values())
        labels = [cells[last] for header, cells in file.cells.items() if is_bad or header not in inputs]
        numbers = [column.values[: last + 1] for column in readings.values() if column.values.dtype != object]
        if not is_totals(labels, numbers):
            return last + 1
        units.warn(f"{path}: row {file.numbers[last]} looks like a row of totals, and is left out")
    return 1


def _range_complaints(
    file: PointsFile, key: str, source: ColumnSource, column: ColumnValues, check_ranges: bool
) -> dict[int, str]:
    """Return a complaint for each value that is out of range, by the position of its row.

    Without `check_ranges` there are none, and only a share that looks like per cent, such as 80, gets a warning.
    """
    function, cells = file.wanted.function, file.cells[source.header]
    allowed = range_of(function, key)
    if allowed is None or column.values.dtype == object:
        return {}
    bare = (column.forms == BARE) & (source.unit is None)
    per_cent = units.undeclared_per_cent(function, key, column.values, bare)
    remedy = f"If that is per cent, declare it under [columns]: {units.declaration(key, source.header, '%')}"
    if not check_ranges:
        if per_cent.any():
            units.warn(f"column {source.header!r}: {cell_text(cells[per_cent][0])} is no share below 1. {remedy}")
        return {}
    outside = np.flatnonzero(~allowed.holds(column.values)).tolist()
    unit = f", read as {source.unit}," if source.unit else ""
    return {
        row: f"{cell_text(cells[row])!r}{unit} must be {allowed}" + (f". {remedy}" if per_cent[row] else "")
        for row in outside
    }


def _with_key(
    file: PointsFile, key: str, source: ColumnSource, column: ColumnValues, caption: str, check_ranges: bool
) -> PointsFile:
    """Return the file with one more key, converted to the model's units, and a line in `skipped` for each bad cell."""
    values, header = column.values, source.header
    shown, forms = dict(file.shown), dict(file.forms)
    if values.dtype != object:
        bare = column.forms == BARE
        values = units.in_base_units(file.wanted.function, key, values, bare, caption, source.unit)
        # A column with a declared unit is shown as it was typed, and one under a header with % as percentages.
        as_percentages = source.unit is None and units.says_per_cent(header) and not np.any(values > 1)
        shown[header] = column.values if source.unit else values
        forms[header] = np.where(bare & as_percentages, PER_CENT, column.forms)
    elif source.unit:
        raise ValueError(f"column {header!r} has the unit {source.unit!r}, so it must hold numbers")
    skipped = dict(file.skipped)
    if file.wanted.takes(key):
        complaints = _range_complaints(file, key, source, column._replace(values=values), check_ranges)
        for row, complaint in (complaints | column.complaints).items():
            line = f"row {file.numbers[row]}, column {header!r}: {complaint}"
            if row not in skipped:
                skipped[row] = line
            elif skipped[row].startswith(f"row {file.numbers[row]},"):  # the cells of a broken row mean nothing
                skipped[row] += f"\n{line}"
    headers, all_values = file.headers | {key: header}, file.values | {key: values}
    skipped = dict(sorted(skipped.items()))
    return dataclasses.replace(file, headers=headers, values=all_values, shown=shown, forms=forms, skipped=skipped)


def _with_blanks_read(
    file: PointsFile, sources: Sources, layer: Mapping[str, ColumnSource], readings: Readings
) -> dict[str, ColumnValues]:
    """Return the values of each key in one layer of the file, with 0 in each empty cell that means 0."""
    columns = {key: readings[key, source].head(len(file)) for key, source in layer.items()}
    numbers = {key: column.values for key, column in columns.items() if column.values.dtype != object}
    empty = {key: columns[key].empty_cells(file.cells[layer[key].header]) for key in numbers}
    blanks = read_blanks(layer, numbers, empty)
    if len(blanks.undeclared):
        headers = [source.header for source in listed(sources["calls"])]
        line = units.declaration("calls", headers if len(headers) > 1 else headers[0], None, blank=0)
        calls = columns["calls"]
        remedy = f"If that means no calls, say so under [columns]: {line}"
        advised = {row: f"{calls.complaints[row]}. {remedy}" for row in blanks.undeclared.tolist()}
        columns["calls"] = calls._replace(complaints=calls.complaints | advised)
    return columns | {key: columns[key].with_zeros(rows) for key, rows in blanks.zeros.items()}


def _with_keys(
    file: PointsFile, sources: Sources, readings: Readings, captions: Mapping[str, str], check_ranges: bool
) -> PointsFile:
    """Return the file with the values of all its keys, and with its stacked columns one below the other."""

    def add(file: PointsFile, key: str, source: ColumnSource, column: ColumnValues) -> PointsFile:
        return _with_key(file, key, source, column, captions[source.header], check_ranges)

    layers = layers_of(sources)
    columns = [_with_blanks_read(file, sources, layer, readings) for layer in layers]
    titles = stacked_headers(sources)
    # What an empty cell of calls or of handle times means depends on the other, which may be stacked.
    by_layer = [
        key for key in sources if isinstance(sources[key], list) or (titles and key in ("calls", "handle_time"))
    ]
    for key, source in layers[0].items():
        if key not in by_layer:
            file = add(file, key, source, columns[0][key])
    files = [file] * len(layers)
    for key in by_layer:
        files = [add(one, key, layer[key], own[key]) for one, layer, own in zip(files, layers, columns, strict=True)]
    return stack(files, titles, only_stacked(sources)) if titles else file


def _report(reasons: Collection[str], can_skip: bool) -> str:
    """Return one message that lists the bad cells."""
    lines = list(dict.fromkeys("\n".join(reasons).split("\n")))
    way_out = "--skip-bad-rows computes the other rows." if can_skip else "No row is left to compute."
    if len(lines) == 1:
        return f"{lines[0].removesuffix('.')}. {way_out}"
    shown = [f"{len(lines):,} cells cannot be used. {way_out}", *lines[:_MAX_COMPLAINTS]]
    if len(lines) > _MAX_COMPLAINTS:
        shown.append(f"and {len(lines) - _MAX_COMPLAINTS:,} more")
    return "\n  ".join(shown)


def _warn_of_doubts(
    file: PointsFile, sheet: Sheet, readings: Readings, captions: Mapping[str, str], path: Path
) -> None:
    """Point out what may make the answer wrong although every cell could be read."""
    fixed = {key: value for key, value in (file.wanted.given or {}).items() if key not in file.values}
    fixed_durations = [key for key in file.wanted.fixed_durations if key not in file.values]
    times = units.TimeUnits(file.wanted.function, fixed_durations, fixed.get("period"))
    for (key, source), column in readings.items():
        if file.wanted.takes(key):
            seconds, plain = (column.values[column.forms == form].astype(float) for form in (SECONDS, BARE))
            times.add(key, source.header, captions[source.header], source.unit, seconds, plain)
    times.warn_if_unlike()
    times.warn_if_out_of_scale(fixed | file.values)
    units.note_calls_without_time(file.values, lambda row: file.row_name(row).removeprefix("row "))
    hidden = np.intersect1d(sheet.hidden, file.numbers).tolist() if sheet.hidden else []
    if hidden:
        units.warn(f"{path}: hidden rows are computed like the others: {units.some_rows(hidden, len(hidden))}")
    if sheet.guessed_encoding:
        texts = (text for header, cells in file.cells.items() for text in (header, *cells))
        sample = next((text for text in texts if not text.isascii()), None)
        if sample:
            units.warn(
                f"{path} is not UTF-8 and was read as {sheet.guessed_encoding}. If {sample!r:.60} looks wrong, "
                "name the code page with --encoding."
            )


def _read(path: Path, wanted: Wanted, options: FileOptions) -> PointsFile:
    """Return the rows of a points file with the `wanted` columns read, less any row of units and rows of totals.

    Rows that cannot be read raise one `ValueError` that reports them, unless `options` allow them to be skipped.
    """
    sheet = read_sheet(path, wanted.recognises, options.encoding, options.sheet)
    file = _as_saved(sheet, wanted)
    sources = _find_sources(file)
    units_row = {}
    if len(file) and is_units({header: cells[0] for header, cells in file.cells.items()}, _headers_in(sources)):
        units.warn(f"{path}: row {file.numbers[0]} looks like a row of units, and is left out; no number is converted")
        units_row = {header: cell_text(cells[0]) for header, cells in file.cells.items()}
        file = file.take(np.arange(1, len(file)))
    if not len(file):
        raise ValueError("there are no rows below the header")

    captions = _captions(file, _headers_in(sources), units_row)
    readings = _read_columns(file, sources, captions, sheet.delimiter, options)
    count = _rows_before_totals(file, readings, path)
    if count < len(file):
        file = file.take(np.arange(count))
    # A plain sweep marks a value that is out of range by its `status`, and goes on.
    check_ranges = bool(wanted.options or wanted.log_keys) or options.skip_bad_rows
    file = _with_keys(file, sources, readings, captions, check_ranges)
    can_skip = len(file.skipped) < len(file)
    if file.skipped and not (can_skip and options.skip_bad_rows):
        raise ValueError(_report(file.skipped.values(), can_skip))
    _warn_of_doubts(file, sheet, readings, captions, path)
    return dataclasses.replace(file, skipped={row: why.replace("\n", "; ") for row, why in file.skipped.items()})


def read_file(path: Path, wanted: Wanted, options: FileOptions) -> PointsFile:
    """Return the points in a CSV, TSV, xlsx, ods or Parquet file.

    Unless bad rows are to be skipped, one ValueError lists every bad cell.
    """
    try:
        return _read(path, wanted, options)
    except ValueError as error:
        message = str(error)
        raise ValueError(message if message.startswith(str(path)) else f"{path}: {message}") from None
