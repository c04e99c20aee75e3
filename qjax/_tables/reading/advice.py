"""What to tell the user when no column of their file sets a key: the lines to write, with likely headers."""

import json
import re
from collections.abc import Mapping, Sequence

import numpy as np

from qjax._tables.cells import cell_text
from qjax._tables.meanings import likely_meant
from qjax._tables.reading.headers import Wanted, list_headers, squeezed

_SAMPLE_ROWS = 50
_CLOCK = re.compile(r"([01]?\d|2[0-3]):[0-5]\d(:00)?( ?[-–] ?\d\d?:\d\d)?")
_AMOUNT = re.compile(r"(?!0\d|\d{7,}$|\d{3} \d{3,4} \d{4}$)[\d.,\s]+%?|\d+:\d\d:\d\d")  # no code or phone number
_OTHER_WORDS = {
    "load": "erl erlang erlangs traffic",
    "loads": "erl erlang erlangs traffic load",
    "carried": "erl erlang erlangs traffic",
    "servers": "channels circuits trunks lines tch",
    "capacity": "units channels prb prbs",
    "calls": "offered volume contacts arrivals",
    "handle_time": "aht handle handling talk duration",
    "period": "length",
    "agents": "staff fte",
    "arrivals": "timestamp arrival arrived start submit",
    "durations": "duration latency elapsed runtime length",
}
"""The words that planners' headers use for some arguments."""


def is_timetable(cells: np.ndarray) -> bool:
    """Return whether a column is mostly times of day, several of which lie an hour or more after midnight."""
    times = [text for text in map(cell_text, cells) if _CLOCK.fullmatch(text)]
    after_one = {text for text in times if int(text.partition(":")[0]) > 0}
    return 2 * len(times) > len(cells) and len(after_one) > 1


def _has_amounts(cells: np.ndarray) -> bool:
    """Return whether a column begins with mostly quantities, and not with names, codes or times of day."""
    sample = cells[:_SAMPLE_ROWS]
    amounts = sum(bool(_AMOUNT.fullmatch(cell_text(cell))) for cell in sample)
    return 2 * amounts >= len(sample) and not is_timetable(sample)


def _words(header: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold()))


def _likely_headers(wanted: Wanted, missing: Sequence[str], spare: Sequence[str]) -> dict[str, str]:
    """Return a header for each key that one resembles: by the key's or its class's name, or else by a usual word."""

    def has_name(key: str, header: str) -> bool:
        name, _, entry = key.partition(".")
        word = wanted.classes[int(entry)] if entry and wanted.classes else name
        return squeezed(word) in squeezed(header) or likely_meant(header, [word]) is not None

    def has_usual_word(key: str, header: str) -> bool:
        return bool(_words(header) & set(_OTHER_WORDS.get(key.partition(".")[0], "").split()))

    chosen: dict[str, str] = {}
    for resembles in (has_name, has_usual_word):
        for key in missing:
            candidates = [header for header in spare if header not in chosen.values() and resembles(key, header)]
            if candidates and key not in chosen:
                chosen[key] = candidates[0]
    return chosen


def advice(wanted: Wanted, missing: Sequence[str], headers: Sequence[str], unused: Mapping[str, np.ndarray]) -> str:
    """Return a message that names the `missing` keys and gives the lines to write. `unused` columns set no key."""
    spare = [header for header, cells in unused.items() if wanted.log_keys or _has_amounts(cells)]
    slips = [(header, likely_meant(header, list(wanted.arguments))) for header in spare]
    hint = next((f" Did you mean {meant!r} for {header!r}?" for header, meant in slips if meant in missing), "")
    likely = _likely_headers(wanted, missing, spare)
    lines = [
        f"no column sets {', '.join(missing)}.{hint} {list_headers(headers)}",
        "Name the header of each in the scenario, as below, or with --column KEY=HEADER. "
        "A value that all rows share belongs in [fixed].",
        "    [columns]",
    ]
    for key in missing:
        name = json.dumps(key) if "." in key else key
        lines.append(f"    {name} = {json.dumps(likely.get(key, 'its header'), ensure_ascii=False)}")
    return "\n".join(lines)
