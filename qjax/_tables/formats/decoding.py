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
_SAMPLE = 4096  # the bytes or characters at the start of a file that tell what it is
_STRAY_BYTE = re.compile("[\udc80-\udcff]")  # how `surrogateescape` keeps a byte that is not UTF-8
_WORD = re.compile(rb"[A-Za-z\xc0-\xff]{2,}")  # both code pages keep most of their other letters from 0xC0 up


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark shows or, for UTF-16 without one, the zero bytes of its ASCII."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    sample = data[:_SAMPLE]
    even_zeros, odd_zeros = sample[::2].count(0), sample[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(sample) / 8 > min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _as_western(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", errors="replace")


def _decode_legacy(data: bytes) -> tuple[str, str]:
    """Return text that is not all UTF-8, and the code page that was guessed for it."""
    mixed = data.decode("utf-8", errors="surrogateescape")
    beyond_ascii = len(mixed) - len(mixed.encode("ascii", errors="ignore"))
    if beyond_ascii >= 2 * len(_STRAY_BYTE.findall(mixed)):  # mostly UTF-8, edited in an older program
        return _STRAY_BYTE.sub(_as_western, mixed), "cp1252"
    # Western text has an accented letter here and there; Cyrillic has whole words of bytes above ASCII.
    words = [word for word in _WORD.findall(data) if not word.isascii()]
    cyrillic_words = [word for word in words if min(word) > 0x7F]
    page = "cp1251" if 2 * len(cyrillic_words) > len(words) else "cp1252"
    return data.decode(page, errors="replace"), page


def read_text(path: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """Return a file's text with Unix line ends, and the code page if one had to be guessed."""
    data = path.read_bytes()
    stated = _marked_encoding(data) or encoding
    guessed = None
    try:
        text = data.decode(stated or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; names look like cp1252, cp1251 or shift_jis") from None
    except UnicodeDecodeError as error:
        if stated:
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(f"{path}, line {line}: the text is not valid {stated}. Save it again as UTF-8.") from None
        text, guessed = _decode_legacy(data)
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:_SAMPLE])) > 8:
        raise ValueError(f"{path} is not a text file")
    for unseen in "\x00\x1a\ufeff":  # padding, a DOS end mark, and the byte-order marks of joined files
        text = text.replace(unseen, "")
    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    if "```" in text:  # the fence of a block that was copied from a page
        text = re.sub(r"(?m)^```\w*$", "", text)
    return text, guessed
