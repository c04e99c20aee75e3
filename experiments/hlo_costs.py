"""What the text of a module that XLA has compiled for a GPU shows of its cost."""

import math
import re
from typing import NamedTuple

import numpy as np

_LAUNCHED = {"fusion", "custom-call", "fft", "copy", "sort", "dot", "convolution", "scatter"}
_INSTRUCTION = re.compile(r"\s*(?P<root>ROOT )?%(?P<name>\S+) = (?P<shape>.*?) (?P<operation>[a-z-]+)\((?P<rest>.*)")


class Costs(NamedTuple):
    """The cost of one run."""

    launches: int
    waits: int
    """How often the host must wait for the device, to learn which way to go."""
    written: int
    """The bytes that kernels write to the device's memory."""


def _bytes(shape: str) -> int:
    """The size of an array or a tuple of them, given as in `(f64[8,3]{1,0}, pred[8]{0})`."""
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(map(int, filter(None, sides.split(",")))) for bits, sides in arrays)


def costs(module: str) -> Costs:
    """The costs on the cheapest path through a module. A loop of unknown length counts as one trip and one wait."""
    totals: dict[str, np.ndarray] = {}  # by computation
    written: dict[str, int] = {}  # by instruction, and by computation for its result
    computation = ""
    for line in module.splitlines():  # a computation is printed before its callers, and the entry last
        if opening := re.match(r"(?:ENTRY )?%(\S+) .*\{$", line):
            computation, totals[opening[1]] = opening[1], np.zeros(3, np.int64)
        elif found := _INSTRUCTION.match(line):
            operation, names = found["operation"], re.findall(r"%([\w.-]+)", found["rest"])
            called = [name for name in names if name in totals]
            size = _bytes(found["shape"])
            if operation == "dynamic-update-slice":  # works in place
                size = written[names[1]]
            elif operation in ("tuple", "bitcast", "fusion"):
                size = sum(written[name] for name in (called or names))
            written[computation if found["root"] else found["name"]] = written[found["name"]] = size

            if operation == "while":
                body, trips = totals[re.findall(r"body=%([\w.-]+)", line)[0]], re.findall(r'_count":\{"n":"(\d+)', line)
                totals[computation] += body * int(trips[0]) if trips else body + np.array([1, 1, 0])
            elif operation == "conditional":
                totals[computation] += min((totals[name] for name in called), key=lambda own: own[0])
                totals[computation] += [0, 1, 0]
            elif operation == "call":
                totals[computation] += totals[called[0]]
            elif operation in _LAUNCHED:
                totals[computation] += [1, 0, size]
    return Costs(*totals[computation].tolist())
