"""Banded matrices as a chain of dense blocks, so that most of the work is in matrix products.

A dense matrix is a chain of one block. The elimination does not pivot. It is used only for a
preconditioner, and the signs of its pivots then count the negative eigenvalues.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .tracing import static_field, with_loops

_PANEL = 16  # rows that are eliminated one by one. A block is a whole number of panels.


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
        return _PANEL * math.ceil(max(size if self.width is None else self.width, 1) / _PANEL)

    def in_blocks(self, x: Array) -> Array:
        """(r, c) as (blocks, block, c)."""
        x, block = x if self.order is None else _rows(x, self.order), self.block(len(x))
        return jnp.pad(x, [(0, -len(x) % block), (0, 0)]).reshape(-1, block, x.shape[1])

    def from_blocks(self, x: Array, size: int) -> Array:
        x = x.reshape(-1, x.shape[-1])[:size]
        return x if self.places is None else _rows(x, self.places)

    def matrix_of(self, apply: Callable[[Array], Array], size: int, dtype: np.dtype) -> "Banded":
        """The matrix of a linear map of (r, c) arrays.

        Unknowns that are far enough apart share no row, so one column probes them all. An entry
        outside the band is added to one inside it, which keeps the sum of its row.
        """
        width, block = self.width or 0, self.block(size)
        count = size if self.width is None else 2 * width + 1
        places = jnp.arange(size) if self.places is None else self.places
        sums = self.in_blocks(apply((places[:, None] % count == np.arange(count)).astype(dtype)))
        if self.width is None:
            return Banded(jnp.pad(sums, [(0, 0), (0, 0), (0, block - size)]))
        offsets = np.arange(-width, block + width)
        columns = block * jnp.arange(len(sums))[:, None, None] + offsets
        inside = (abs(offsets - np.arange(block)[:, None]) <= width) & (columns >= 0)
        entries = jnp.take_along_axis(sums, columns % count, 2, mode="promise_in_bounds")
        return Banded(jnp.where(inside & (columns < size), entries, 0))


DENSE = Band(order=None, places=None, width=None)


class Banded(NamedTuple):
    # (blocks, block, width + block + width): each block, with the columns on either side of it.
    rows: Array

    @property
    def width(self) -> int:
        return (self.rows.shape[2] - self.rows.shape[1]) // 2

    @property
    def diagonal_mask(self) -> np.ndarray:
        return np.eye(self.rows.shape[1], self.rows.shape[2], self.width, dtype=bool)

    def times(self, x: Array) -> Array:
        """x is in blocks, and so is the result."""
        before, after = x[:, x.shape[1] - self.width :], x[:, : self.width]
        return self.rows @ jnp.concatenate([_earlier(before), x, _later(after)], axis=1)

    @with_loops()
    def factor_shifted(self, scale: Array) -> tuple["BandFactors", Array]:
        """The factors of I + diag(scale) M, and its pivots. `scale` is in blocks."""
        width, block = self.width, self.rows.shape[1]
        lower, diagonal, upper = jnp.split(scale * self.rows, [width, width + block], axis=2)
        lower, upper = lower[:, :width], upper[:, block - width :]

        def eliminate(corner: Array, parts: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
            """`corner` is how the last unknowns of the block before follow the first of this."""
            lower, diagonal, upper = parts
            inverse, pivots = _invert(diagonal - jnp.pad(lower @ corner, (0, block - width)))
            return inverse[block - width :, block - width :] @ upper, (inverse, pivots)

        parts = lower, diagonal + np.eye(block, dtype=np.int8), upper
        inverses, pivots = lax.scan(eliminate, jnp.zeros_like(lower[0]), parts)[1]
        return BandFactors.of(inverses, lower, upper), pivots


class BandFactors(NamedTuple):
    """(D + L) D⁻¹ (D + U), where D is block diagonal, and L and U join neighbouring blocks."""

    inverses: Array  # (blocks, block, block): of D
    lower: Array  # (blocks, width, width): the corner of L that is not zero
    upper: Array
    from_earlier: Array  # (blocks, block, width): D⁻¹ L
    from_later: Array  # D⁻¹ U

    @staticmethod
    def of(inverses: Array, lower: Array, upper: Array) -> "BandFactors":
        width, block = lower.shape[1], inverses.shape[1]
        first, last = inverses[..., :width], inverses[..., block - width :]
        return BandFactors(
            inverses=inverses,
            lower=lower,
            upper=upper,
            from_earlier=first @ lower,
            from_later=last @ upper,
        )

    def transposed(self) -> "BandFactors":
        return BandFactors.of(self.inverses.mT, _earlier(self.upper).mT, _later(self.lower).mT)

    def solve(self, b: Array) -> Array:
        """b is in blocks, and so is the result."""
        x, width = self.inverses @ b, self.lower.shape[1]
        if width == 0:
            return x
        x = _substitute(x, self.from_earlier, slice(-width, None), reverse=False)
        return _substitute(x, self.from_later, slice(width), reverse=True)


@with_loops()
def _substitute(x: Array, coupling: Array, edge: slice, reverse: bool) -> Array:
    """Each block of x, less `coupling` times the `edge` of the finished block beside it."""

    def step(beside: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
        return parts[0] - _product(parts[1], beside), beside

    # Only the edges must wait for each other.
    parts = x[:, edge], coupling[:, edge]
    edges = lax.scan(step, jnp.zeros_like(parts[0][0]), parts, reverse=reverse)[1]
    return x - _product(coupling, edges)


def _product(left: Array, right: Array) -> Array:
    """Over one or two terms, a sum that is written out is fused with what surrounds it."""
    if left.shape[-1] > 2:
        return left @ right
    terms = [left[..., k, None] * right[..., k, None, :] for k in range(left.shape[-1])]
    return sum(terms[1:], terms[0])


def _invert(matrix: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination in place, a panel at a time. Returns the inverse and the pivots."""
    size = len(matrix)
    step = _PANEL if size > _PANEL else 1

    def eliminate(matrix: Array, start: Array) -> tuple[Array, Array]:
        unit = (np.arange(size)[:, None] - np.arange(step) == start).astype(matrix.dtype)
        inside = (np.arange(size) >= start) & (np.arange(size) < start + step)
        rows, columns = (lax.dynamic_slice_in_dim(matrix, start, step, axis) for axis in (0, 1))
        corner = lax.dynamic_slice_in_dim(rows, start, step, axis=1)
        inverse, pivots = _invert(corner) if step > 1 else (1 / corner, corner[0])
        rows = _product(inverse, jnp.where(inside, unit.T, rows))
        columns = jnp.where(inside[:, None], -unit, columns)
        return jnp.where(inside | inside[:, None], 0, matrix) - _product(columns, rows), pivots

    inverse, pivots = lax.scan(eliminate, matrix, jnp.arange(0, size, step, dtype=np.int32))
    return inverse, pivots.ravel()


def _rows(x: Array, indices: Array) -> Array:
    return x.at[indices].get(mode="promise_in_bounds", unique_indices=True)


def _earlier(blocks: Array) -> Array:
    """For each block the one before it, or zeros."""
    return jnp.concatenate([jnp.zeros_like(blocks[:1]), blocks[:-1]])


def _later(blocks: Array) -> Array:
    return jnp.concatenate([blocks[1:], jnp.zeros_like(blocks[:1])])
