"""Decodes text files as people and their programs save them."""

import codecs
import contextlib
import re
from pathlib import Path

_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_SAMPLE = 4096  # the characters at the start of a file that tell whether it is text
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
    *(f"cp{page}" for page in (874, 932, 949, *range(1250, 1259))),
    *("gb18030", "big5", "iso8859-2", "iso8859-7", "koi8-r"),
)
"""What spreadsheets and reporting tools write. With rarer candidates, a few short labels are misread more often."""


def _detected(data: bytes) -> str:
    """Return chardet's guess of the encoding. Of a table it sees the labels alone, which numbers would drown."""
    import chardet

    if b"\0" not in data.rstrip(b"\0"):  # in UTF-16 a byte is no character, so the text cannot be cut up
        labels = dict.fromkeys(re.findall(rb"[^\d,;.\t\r\n\0]+", data))
        data = b" ".join(label for label in labels if not label.isascii())
    return chardet.detect(data, include_encodings=_ENCODINGS, compat_names=False)["encoding"] or "utf-8"


def _decoded(path: Path, encoding: str | None) -> tuple[str, str | None]:
    """Return a file's text, and the code page if one had to be guessed. A byte-order mark overrules `encoding`."""
    data = path.read_bytes()
    if data.startswith(_MARKS) or not encoding:
        with contextlib.suppress(UnicodeDecodeError):
            if b"\0" not in data:
                return data.decode("utf-8"), None
        encoding = _detected(data)
        if not encoding.startswith("utf"):
            return data.decode(encoding, errors="replace"), encoding
    try:
        return data.decode(encoding), None
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; names look like cp1252, cp1251 or shift_jis") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: the text is not valid {encoding}, or this is not a text file. "
            "Save it again as UTF-8."
        ) from None


def read_text(path: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """Return a file's text with Unix line ends, and the code page if one had to be guessed."""
    text, guessed = _decoded(path, encoding)
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:_SAMPLE])) > 8:
        raise ValueError(f"{path} is not a text file")
    for unseen in "\x00\x1a\ufeff":  # padding, a DOS end mark, and the byte-order marks of joined files
        text = text.replace(unseen, "")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    if "```" in text:  # the fence of a block that was copied from a page
        text = re.sub(r"(?m)^```\w*$", "", text)
    return text, guessed
