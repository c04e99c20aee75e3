"""Rows in blocks of one length."""

import numpy as np

from qjax._backend.padding import from_blocks, to_blocks


def test_spare_blocks_hold_no_stale_memory():
    np.full(12, np.nan)  # freed at once, so that the next array of this size is given its memory
    blocks = to_blocks(np.arange(1.0, 5), 3, num_blocks=4)
    assert blocks.tolist() == [[1, 2, 3], [4, 4, 4], [0, 0, 0], [0, 0, 0]]
    assert from_blocks(blocks, 4).tolist() == [1, 2, 3, 4]
