"""Erlang B, the bursty link and the replay on logs of inference requests: the table of the accuracy page.

    python -m experiments.logs AzureLLMInferenceTrace_code.csv AzureLLMInferenceTrace_conv.csv

The logs are in Microsoft's Azure/AzurePublicDataset, under CC BY 4.0. They count tokens, so the durations are assumed.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import qjax
from qjax import design, multirate, replay

SECONDS_TO_READ, SECONDS_TO_WRITE = 1e-4, 0.05  # a token
LOSSES = np.array([0.01, 0.001])


def rows(path: Path) -> Iterator[str]:
    """Yield a row for each limit on the loss: the servers by each method, and what the log loses on the formulas'."""
    table = pd.read_csv(path, parse_dates=["TIMESTAMP"])
    durations = SECONDS_TO_READ * table.ContextTokens + SECONDS_TO_WRITE * table.GeneratedTokens
    log = {"arrivals": table.TIMESTAMP, "durations": durations}
    load, peakedness, _ = map(float, replay.offered(**log))
    link = {"loads": [load], "peakedness": peakedness, "demands": [1]}
    plans = [
        design.smallest(qjax.erlang_b, "servers", LOSSES, {"load": load}).value,
        design.smallest(multirate.bursty, "capacity", {"lost_share": LOSSES}, link).value,
        design.smallest(replay.loss, "capacity", {"blocking": LOSSES}, log).value,
    ]
    for limit, servers in zip(LOSSES, np.transpose(plans), strict=True):
        lost = replay.loss(**log, capacity=servers).blocking.tolist()
        cells = " | ".join(f"{count} ({100 * share:.2g}%)" for count, share in zip(servers, lost, strict=True))
        yield f"| {path.stem} | {len(table):,} | {load:.1f} | {peakedness:.1f} | {limit:.1%} | {cells} |"


if __name__ == "__main__":
    print("| Log | Requests | Load | Peakedness | Limit | Erlang B | `bursty` | Replay |\n" + "|---" * 8 + "|")
    for name in sys.argv[1:]:
        print(*rows(Path(name)), sep="\n")
