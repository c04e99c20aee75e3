"""How many rows are computed at once (a block), and in one call of compiled code. All was chosen by timing."""

import math
from typing import Any

from qjax._backend.compiler import FUSES_LOOPS
from qjax._backend.devices import device_memory, is_cpu
from qjax._backend.machine import cores, memory_limit
from qjax._declare import Tuning

CACHE_BYTES = 2**19
"""On a CPU, the rows of one block should hold about this much: half of a core's L2 cache."""

MAX_CPU_BLOCK = 2048
"""The most rows in a block on a CPU."""

SMALL_BLOCKS = (1, 64)
"""Work of up to four times one of these many rows uses blocks no larger, so that it computes little padding."""

NO_LIMIT = 2**24
"""Stands for the largest block where the number of rows sets no limit."""

RECURSION_BYTES = 2**27
"""A block is narrower than a model's `least_block` if it would hold more than this."""

ONE_PASS_TUNING = Tuning(block_factor=4, least_block=64)
"""Replaces a model's own tuning for its pass over all sizes, which is a recursion over a few numbers."""

FUSED_TUNING = Tuning(block_factor=1 / 2 if FUSES_LOOPS else 2, least_block=64)
"""Replaces a model's own tuning for its fused kernel. Where XLA dispatches each step, wider blocks share that cost."""

BLOCKS_PER_CALL = 64
"""Blocks that one call of compiled code loops over. Unused ones are skipped, so they cost small work nothing."""

CALL_BYTES = 2**23
"""The most input and output of one call on a CPU."""

CALL_OPERATIONS = 4e9
"""A call takes no more blocks than fit in this many operations, since Ctrl-C cannot end a call."""

DEVICE_SHARE = 1 / 8
"""On an accelerator one block fills at most this share of the memory, by the model's own estimate."""

MAX_CHUNK_BYTES = 2**24
"""The most results in a block on an accelerator, and in a chunk that is stored or sent."""

MAX_REDUCED_BYTES = 2**28
"""The most results in a block that an accelerator reduces itself, so that they never travel."""


def _power_of_two_below(limit: float) -> int:
    """Return the greatest power of two that does not exceed `limit`, and at least 1."""
    return 2 ** int(math.log2(max(limit, 1)))


def max_block_for(num_rows: float, device: Any) -> int:
    """Return the largest block for so many rows. It moves in steps, so that similar work shares compiled code."""
    if is_cpu(device):
        return next((block for block in SMALL_BLOCKS if num_rows <= 4 * block), NO_LIMIT)
    return min(_power_of_two_below(2 * num_rows - 1), NO_LIMIT)


def max_block_for_retry(num_rows: int, device: Any) -> int:
    """Return the largest block for the rows that need a costlier method, whose number changes from call to call."""
    if is_cpu(device):
        return 4 if num_rows < 64 else 32
    return 8 ** math.ceil(math.log(max(num_rows, 8), 8))


def cpu_block(touched: float, held: float, tuning: Tuning, has_gradients: bool, max_block: int) -> int:
    """Return the rows in a block on a CPU, if the loops of each row touch `touched` bytes and it holds `held` in all.

    Gradients halve a block, but not that of a recursion whose kernels are dispatched one by one: they add kernels.
    """
    is_dispatched_recursion = tuning.least_block > 1 and not FUSES_LOOPS
    fits_cache = tuning.block_factor * CACHE_BYTES / touched
    for_recursion = min(tuning.least_block, RECURSION_BYTES / touched / (2 if has_gradients else 1))
    if has_gradients and not is_dispatched_recursion:
        fits_cache /= 2
    fits_memory = memory_limit() / (16 * cores() * held)
    block = _power_of_two_below(min(max(fits_cache, for_recursion), fits_memory, MAX_CPU_BLOCK, max_block))
    # Long rows of numbers that lie a power of two apart evict each other from the cache.
    return block - 8 if 128 <= block < MAX_CPU_BLOCK else block


def cpu_blocks_per_call(block: int, row_bytes: float) -> int:
    """Return the blocks in one call on a CPU, if the input and output of each row take `row_bytes`."""
    return _power_of_two_below(min(BLOCKS_PER_CALL, CALL_BYTES / row_bytes / block))


def device_block(device: Any, held: float, max_block: float) -> int:
    """Return the rows in a block on an accelerator: as many as a share of its memory holds, up to `max_block`."""
    return _power_of_two_below(min(DEVICE_SHARE * device_memory(device) / held, max_block))
