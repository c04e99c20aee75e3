"""`capacity_split` on the chain, from a fresh process, compiling included."""

from collections.abc import Iterator

import qjax
from experiments.benchmarks.timing import in_fresh_process, timed
from experiments.design.large_split import network

PRIMARIES = 20


def measure(primaries: int) -> tuple[float, float]:
    """Return the seconds that the search takes, and the loss that it reaches as a share of its baseline's."""
    seconds, found = timed(lambda: qjax.design.capacity_split(**network(primaries), model="multirate.overflow_chain"))
    assert found.feasible
    return seconds, float(found.objective / found.baseline.lost_share)


def run() -> Iterator[tuple[str, str]]:
    """Rows of label and figure."""
    seconds, share = in_fresh_process("split", PRIMARIES)
    yield f"{PRIMARIES} primaries of four classes", f"{seconds:.0f} s; it loses {share:.0%} of what its baseline does"
