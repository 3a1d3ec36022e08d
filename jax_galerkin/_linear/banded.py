"""Banded matrices as a chain of dense blocks, so that most of the work is in matrix products.

A dense matrix is a chain of one block. The elimination does not pivot. It is used only for a
preconditioner, and the signs of its pivots then count the negative eigenvalues.

Each block waits for the one before it. A CPU takes them in turn. On an accelerator every step is a
launch, so there `doubling` finds all that passes between the blocks, in a few steps.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.fusion import stored
from .._backend.small_matrices import stacked_product
from .._backend.tracing import with_loops
from .._equation.band import PANEL, Band
from . import doubling


class Banded(NamedTuple):
    # (blocks, block, width + block + width): each block, with the columns on either side of it.
    rows: Array

    @staticmethod
    def of(band: Band, apply: Callable[[Array], Array], size: int, dtype: np.dtype) -> "Banded":
        """The matrix of a linear map of (r, c) arrays.

        Unknowns that are far enough apart share no row, so one column probes them all. An entry
        outside the band is added to one inside it, which keeps the sum of its row.
        """
        width, block = band.width or 0, band.block(size)
        count = size if band.width is None else 2 * width + 1
        places = jnp.arange(size) if band.places is None else band.places
        sums = band.in_blocks(apply((places[:, None] % count == np.arange(count)).astype(dtype)))
        if band.width is None:
            return Banded(jnp.pad(sums, [(0, 0), (0, 0), (0, block - size)]))
        offsets = np.arange(-width, block + width)
        columns = block * jnp.arange(len(sums))[:, None, None] + offsets
        inside = (abs(offsets - np.arange(block)[:, None]) <= width) & (columns >= 0)
        entries = jnp.take_along_axis(sums, columns % count, 2, mode="promise_in_bounds")
        return Banded(stored(jnp.where(inside & (columns < size), entries, 0)))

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

        parts = lower, diagonal + np.eye(block, dtype=np.int8), upper
        inverses, pivots = lax.platform_dependent(
            *parts, cpu=_eliminate_in_turn, default=_eliminate_at_once
        )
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


def _eliminate(
    corner: Array, parts: tuple[Array, Array, Array], unroll: bool = False
) -> tuple[Array, tuple[Array, Array]]:
    """`corner` is how the last unknowns of the block before follow the first of this."""
    lower, diagonal, upper = parts
    rest = len(diagonal) - len(corner)
    inverse, pivots = _invert(diagonal - jnp.pad(lower @ corner, (0, rest)), unroll)
    return inverse[rest:, rest:] @ upper, (inverse, pivots)


def _eliminate_in_turn(lower: Array, diagonal: Array, upper: Array) -> tuple[Array, Array]:
    return lax.scan(_eliminate, jnp.zeros_like(lower[0]), (lower, diagonal, upper))[1]


def _eliminate_at_once(lower: Array, diagonal: Array, upper: Array) -> tuple[Array, Array]:
    corners = _earlier(doubling.corners(lower, diagonal, upper)) if lower.size else lower
    return jax.vmap(functools.partial(_eliminate, unroll=True))(corners, (lower, diagonal, upper))[
        1
    ]


@with_loops()
def _substitute(x: Array, coupling: Array, edge: slice, reverse: bool) -> Array:
    """Each block of x, less `coupling` times the `edge` of the finished block beside it."""

    def step(beside: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
        return parts[0] - stacked_product(parts[1], beside), beside

    def in_turn(x: Array, coupling: Array) -> Array:
        return lax.scan(step, jnp.zeros_like(x[0]), (x, coupling), reverse=reverse)[1]

    def at_once(x: Array, coupling: Array) -> Array:
        order = slice(None, None, -1 if reverse else 1)
        return _earlier(doubling.recurrence(x[order], -coupling[order]))[order]

    # Only the edges must wait for each other.
    edges = lax.platform_dependent(x[:, edge], coupling[:, edge], cpu=in_turn, default=at_once)
    return x - stacked_product(coupling, edges)


def _invert(matrix: Array, unroll: bool) -> tuple[Array, Array]:
    """Gauss-Jordan elimination in place, a panel at a time. Returns the inverse and the pivots.

    With `unroll`, the rows of a panel are written out, so that several share a kernel.
    """
    size = len(matrix)
    step = PANEL if size > PANEL else 1

    def eliminate(matrix: Array, start: Array) -> tuple[Array, Array]:
        unit = (np.arange(size)[:, None] - np.arange(step) == start).astype(matrix.dtype)
        inside = (np.arange(size) >= start) & (np.arange(size) < start + step)
        rows, columns = (lax.dynamic_slice_in_dim(matrix, start, step, axis) for axis in (0, 1))
        corner = lax.dynamic_slice_in_dim(rows, start, step, axis=1)
        inverse, pivots = _invert(corner, unroll) if step > 1 else (1 / corner, corner[0])
        rows = stacked_product(inverse, jnp.where(inside, unit.T, rows))
        columns = jnp.where(inside[:, None], -unit, columns)
        others = jnp.where(inside | inside[:, None], 0, matrix)
        return others - stacked_product(columns, rows), pivots

    starts = jnp.arange(0, size, step, dtype=np.int32)
    inverse, pivots = lax.scan(eliminate, matrix, starts, unroll=unroll and step == 1)
    return inverse, pivots.ravel()


def _earlier(blocks: Array) -> Array:
    """For each block the one before it, or zeros."""
    return jnp.concatenate([jnp.zeros_like(blocks[:1]), blocks[:-1]])


def _later(blocks: Array) -> Array:
    return jnp.concatenate([blocks[1:], jnp.zeros_like(blocks[:1])])
