"""Pieces of error messages that every layer shares."""

import difflib
from collections.abc import Iterable


def unknown(what: str, name: object, choices: Iterable[str]) -> str:
    """Return a message that `name` is no known `what`, which suggests the nearest of the `choices` or lists them."""
    known = list(choices)
    folded = {choice.lower(): choice for choice in known}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1)
    hint = f"Did you mean {folded[close[0]]!r}?" if close else f"Choose from: {', '.join(known) or '(none)'}."
    return f"unknown {what} {name!r}. {hint}"


def readable_bytes(count: float) -> str:
    """Return a byte count in binary units, such as `1.5 GiB`."""
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} PiB"
