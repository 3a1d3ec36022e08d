"""Which unknowns of a large system depend on each other, and their layout in blocks."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.tracing import static_field

PANEL = 16  # rows that are eliminated one by one. A block is a whole number of panels.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Band:
    """A numbering of the unknowns in which each depends only on those within `width` places."""

    order: Any  # the unknown in each place, or None to leave them as they are
    places: Any  # the place of each unknown
    width: int | None = static_field()  # None for a dense matrix
    size: int = static_field(default=0)  # how many unknowns there are, once that is known

    def block(self, size: int) -> int:
        """The rows of a block, in a matrix of this size."""
        return PANEL * math.ceil(max(size if self.width is None else self.width, 1) / PANEL)

    def in_blocks(self, x: Array) -> Array:
        """(r, c) as (blocks, block, c)."""
        x, block = x if self.order is None else _rows(x, self.order), self.block(len(x))
        return jnp.pad(x, [(0, -len(x) % block), (0, 0)]).reshape(-1, block, x.shape[1])

    def from_blocks(self, x: Array, size: int) -> Array:
        x = x.reshape(-1, x.shape[-1])[:size]
        return x if self.places is None else _rows(x, self.places)


DENSE = Band(order=None, places=None, width=None)


def _rows(x: Array, indices: Array) -> Array:
    return x.at[indices].get(mode="promise_in_bounds", unique_indices=True)
