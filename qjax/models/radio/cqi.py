"""The bit rate of one resource block at each channel quality indicator (CQI) of 3GPP TS 38.214, section 5.2.2.1."""

from typing import Any

import numpy as np

from qjax._backend.tracing import numpy_promotion
from qjax._declare import Static
from qjax._numerics.ranges import POSITIVE, Range, as_numbers, require

CODE_RATES = {
    1: {2: (78, 120, 193, 308, 449, 602), 4: (378, 490, 616), 6: (466, 567, 666, 772, 873, 948)},
    2: {2: (78, 193, 449), 4: (378, 490, 616), 6: (466, 567, 666, 772, 873), 8: (711, 797, 885, 948)},
    3: {2: (30, 50, 78, 120, 193, 308, 449, 602), 4: (378, 490, 616), 6: (466, 567, 666, 772)},
    4: {2: (78, 193, 449), 4: (378, 616), 6: (567, 666, 772, 873), 8: (711, 797, 885, 948), 10: (853, 948)},
}
"""For each table, and each modulation's bits per symbol: the code rates × 1024. Read in order, they are CQI 1 to 15."""

_SYMBOLS_PER_SLOT = 12 * 14  # subcarriers × OFDM symbols
_SLOTS_PER_HERTZ = 1000 / 15_000  # at a spacing of 15 kHz, a second has 1,000 slots


def _efficiencies(table: int) -> np.ndarray:
    """Return the bits per symbol of CQI 0 to 15. CQI 0 means out of range, and carries nothing."""
    return np.array([0.0] + [bits * rate / 1024 for bits, rates in CODE_RATES[table].items() for rate in rates])


@numpy_promotion()
def block_rates(table: int, spacing: Any, layers: Any = 1, overhead: Any = 0.14) -> Any:
    """Return the bit/s that one resource block carries at CQI 0 to 15, on a new last axis of 16.

    A block is 12 subcarriers, with 14 symbols in each slot. All arguments but `table` broadcast and may be traced.

    Args:
        table: the CQI table of 3GPP TS 38.214: 1 (up to 64QAM), 2 (256QAM), 3 (low rates) or 4 (1024QAM).
        spacing: the subcarrier spacing in Hz, such as 30e3.
        layers: the number of MIMO layers, or its mean.
        overhead: the share of symbols that carries no data: reference signals, control and, in TDD, the uplink.

    Examples:
        >>> import qjax
        >>> int(qjax.radio.block_rates(1, 15e3, overhead=0)[15])
        933187
    """
    table = Static("", Range(1, len(CODE_RATES), whole=True)).read("table", table)
    spacing = as_numbers("spacing", spacing)
    layers = as_numbers("layers", layers)
    overhead = as_numbers("overhead", overhead)
    POSITIVE.check("spacing", spacing)
    require("spacing", spacing, spacing >= 1000, "be in Hz, such as 30e3 for 30 kHz")
    POSITIVE.check("layers", layers)
    Range(0, 1, "[)").check("overhead", overhead)
    symbols_per_second = _SYMBOLS_PER_SLOT * _SLOTS_PER_HERTZ * spacing * layers * (1 - overhead)
    return symbols_per_second[..., None] * _efficiencies(table)
