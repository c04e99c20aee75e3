"""One module for each file format, with its reader and its writer. A module is imported only when it is needed.

A reader returns a `Sheet`, and `read_sheet` chooses it. A writer takes a `ResultTable`, and `write_table` in
`qjax._tables.results` chooses it.
"""

import zipfile
from pathlib import Path

from qjax._tables.sheets import IsInput, Sheet

_SAVE_AS = "Open it in a spreadsheet, and save it as .xlsx or .csv."


def _read_archive(path: Path, is_input: IsInput, sheet: str | None) -> Sheet:
    """Return the table in a zip file, which is how every modern spreadsheet saves a workbook."""
    from qjax._tables.formats import ods, workbooks, xlsx_reader

    with zipfile.ZipFile(path) as archive:
        parts = archive.namelist()
        if "xl/workbook.bin" in parts:
            raise ValueError(f"this is a binary Excel workbook (.xlsb). {_SAVE_AS}")
        if any(part.endswith(".iwa") for part in parts):
            raise ValueError("this is a Numbers document. Export it as .xlsx or .csv.")
        if "content.xml" in parts:
            return workbooks.best_sheet(ods.OpenDocument(archive), path, is_input, sheet)
        if "_rels/.rels" not in parts:
            raise ValueError("this is a zip archive and no workbook. Unpack it, and name the file inside.")
        return workbooks.best_sheet(xlsx_reader.ExcelWorkbook(archive), path, is_input, sheet)


def read_sheet(path: Path, is_input: IsInput, encoding: str | None = None, sheet: str | None = None) -> Sheet:
    """Return the table whose header names the most inputs. The format is told from the content, not from the name."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError("this is an old or password-protected Excel file. Save it as a plain .xlsx or .csv.")
    if start.startswith(b"\x1f\x8b"):
        raise ValueError("this file is compressed with gzip. Unpack it first.")
    if start == b"\x89HDF":
        raise ValueError("this is a NetCDF or HDF5 file. Save its rows as .parquet or .csv.")
    if start not in (b"PK\x03\x04", b"PAR1"):
        from qjax._tables.formats import csv_reader

        return csv_reader.read(path, is_input, encoding)
    try:
        if start == b"PK\x03\x04":
            return _read_archive(path, is_input, sheet)
        from qjax._tables.formats import parquet

        return parquet.read(path)
    except (Warning, MemoryError):
        raise
    except Exception as error:  # a damaged file fails in as many ways as its format has parts
        if type(error) is ValueError:
            raise
        kind = "Parquet" if start == b"PAR1" else "xlsx or ods"
        raise ValueError(f"cannot read it as {kind}; it may be damaged or cut short: {error}") from error
