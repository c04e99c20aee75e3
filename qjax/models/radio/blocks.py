"""The number of resource blocks that a user needs, as a law of demand."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.tracing import numpy_promotion
from qjax._numerics.ranges import NON_NEGATIVE, POSITIVE, Range, as_numbers
from qjax._numerics.special import precision, ratio
from qjax.dist.law import Discrete, Rule, draw_index

SHARES_RULE = "have an entry above 0"


class RadioDemand(Discrete):
    """⌈bitrate / block_rates[k]⌉ with a chance in proportion to shares[k]. A band of rate 0 needs infinitely many."""

    ranges: ClassVar[dict[str, Range | None]] = {
        "shares": NON_NEGATIVE,
        "block_rates": NON_NEGATIVE,
        "bitrate": POSITIVE,
    }
    shares: Any
    block_rates: Any
    bitrate: Any

    def __init__(self, shares: Any, block_rates: Any, bitrate: Any) -> None:
        shapes = as_numbers("shares", shares).shape, as_numbers("block_rates", block_rates).shape
        if not all(shapes) or shapes[0][-1] != shapes[1][-1]:
            raise ValueError(
                f"shares and block_rates must each have an entry for every band, got shapes {shapes[0]} and {shapes[1]}"
            )
        self._set(shares=shares, block_rates=block_rates, bitrate=bitrate)

    def leaf_axes(self) -> list[int]:
        return [1, 1, 0]

    def _rules(self) -> Iterator[Rule]:
        total = self.shares.sum(-1)
        yield Rule("shares", total, total > 0, SHARES_RULE)

    def _bands(self) -> tuple[Array, Array]:
        """Return each band's chance and the blocks that its users need, both with the band as their last axis."""
        shares = jnp.asarray(self.shares, float)
        bitrate = jnp.asarray(self.bitrate, float)[..., None]
        needed = lax.stop_gradient(ratio(bitrate, jnp.asarray(self.block_rates, float), jnp.inf))
        blocks = jnp.ceil(needed * (1 - 4 * precision().eps))  # three blocks of rate 0.3 must cover 0.9
        return ratio(shares, shares.sum(-1, keepdims=True)), jnp.maximum(blocks, 1)

    @property
    @numpy_promotion()
    def mean(self) -> Array:
        """The mean number of blocks, which is infinite if some users are in a band of rate 0."""
        chances, blocks = self._bands()
        counted = (chances > 0) | jnp.isfinite(blocks)
        return (chances * jnp.where(counted, blocks, 0.0)).sum(-1)

    def pmf(self, length: int) -> Array:
        chances, blocks = self._bands()
        return (chances[..., None] * (blocks[..., None] == np.arange(length))).sum(-2)

    def tail(self, length: int) -> Array:
        chances, blocks = self._bands()
        return (chances[..., None] * (blocks[..., None] > np.arange(length))).sum(-2)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        chances, blocks = self._bands()
        band = draw_index(key, chances, shape)
        return jnp.where(band[..., None] == np.arange(blocks.shape[-1]), blocks, 0.0).sum(-1)


def demand(shares: Any, block_rates: Any, bitrate: Any) -> RadioDemand:
    """Return the law of the resource blocks that a user needs. Every model of `qjax.resource` takes it.

    A user in band k needs `bitrate / block_rates[k]` blocks, rounded up, and one in a band of rate 0 never fits.
    Leading axes broadcast. The law has a gradient in `shares`; in the rates it is a step function.

    Args:
        shares: the share of users in each band, on the last axis. Raw counts will do.
        block_rates: the bit/s that one block carries in each band, such as those of `radio.block_rates`.
        bitrate: the bit/s that each user needs.

    Examples:
        >>> import qjax
        >>> qjax.radio.demand([1, 1, 2], [0, 1e5, 4e5], 3e5).pmf(4).tolist()
        [0.0, 0.5, 0.0, 0.25]
    """
    return RadioDemand(shares, block_rates, bitrate)
