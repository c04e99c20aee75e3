"""Cuts rows into blocks of one length, since compiled code takes one shape. All padding of rows is done here."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np


def to_blocks(rows: Any, block: int, num_blocks: int | None = None) -> Any:
    """Reshape an array with axes (row, ...) to (block number, row in the block, ...).

    The last block is filled up with copies of the last row, which is as safe to compute as that row itself.
    For a NumPy array, `num_blocks` may ask for more blocks than the rows need. The spare ones hold zeros.
    """
    count, own_shape = rows.shape[0], rows.shape[1:]
    needed = max(math.ceil(count / block), 1)
    num_blocks = num_blocks or needed
    if count == num_blocks * block:
        padded = rows
    elif isinstance(rows, np.ndarray):
        padded = np.zeros((num_blocks * block, *own_shape), rows.dtype)
        padded[:count] = rows
        padded[count : needed * block] = rows[-1]
    else:
        padded = jnp.pad(rows, [(0, needed * block - count)] + [(0, 0)] * len(own_shape), "edge")
    return padded.reshape(num_blocks, block, *own_shape)


def from_blocks(blocks: Any, count: int) -> Any:
    """Undo `to_blocks`: return the first `count` rows of an array with axes (block number, row in the block, ...)."""
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], *blocks.shape[2:])[:count]
