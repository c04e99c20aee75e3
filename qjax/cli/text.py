"""Decodes text files as people and their programs save them."""

import codecs
import re
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _marked_encoding(data: bytes) -> str | None:
    """The encoding shown by a byte-order mark or, for UTF-16 without one, by the zero bytes of its ASCII."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 8 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_legacy(data: bytes) -> tuple[str, str]:
    """Text that is not all UTF-8, and the code page guessed for it."""
    mixed = data.decode("utf-8", errors="surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if sum(not c.isascii() for c in mixed) >= 2 * len(stray.findall(mixed)):  # UTF-8, edited in an older program
        return stray.sub(lambda c: bytes([ord(c[0]) - 0xDC00]).decode("cp1252", errors="replace"), mixed), "cp1252"
    # Western text has an accented letter here and there; Cyrillic has whole words of bytes above ASCII.
    runs = [len(run) for run in re.findall(rb"[\xc0-\xff]+", data)]
    page = "cp1251" if sum(runs) >= 3 * len(runs) > 0 else "cp1252"
    return data.decode(page, errors="replace"), page


def read_text(path: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """A file's text with Unix line ends and, if it is not Unicode and none was given, the code page guessed."""
    data = path.read_bytes()
    stated, guessed = _marked_encoding(data) or encoding, None
    try:
        text = data.decode(stated or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; names look like cp1252, cp1251 or shift_jis") from None
    except UnicodeDecodeError as error:
        if stated:
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(f"{path}, line {line}: the text is not valid {stated}. Save it again as UTF-8.") from None
        text, guessed = _decode_legacy(data)
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
        raise ValueError(f"{path} is not a text file")
    text = re.sub("[\x00\x1a\ufeff]", "", text)  # padding, a DOS end mark, and the byte-order marks of joined files
    text = re.sub(r"\r\r?\n|\r", "\n", text)
    return re.sub(r"(?m)^```\w*$", "", text), guessed  # the fence of a block copied from a page
