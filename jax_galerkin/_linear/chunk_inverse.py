"""Small dense algebra for a chunk of members on a CPU.

LAPACK takes one small matrix at a time and spends most of that time outside the arithmetic. With
the members along the last axis, each operation here is one vectorised loop over all of them.
Nothing here is differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.fusion import stored
from .._backend.loops import select
from .._backend.small_matrices import unrolled_product
from .._backend.tracing import standard_arithmetic, with_loops

LARGEST = 36  # unknowns; beyond this LAPACK is as fast


def _pivot_block(matrix: Array, start: Array | int, width: int, invert: Callable) -> Array:
    """One step of Gauss-Jordan inversion in place."""
    unit = np.arange(len(matrix))[:, None, None] - np.arange(width)[:, None] == start
    inside = jnp.any(unit, axis=1, keepdims=True)
    rows = lax.dynamic_slice_in_dim(matrix, start, width)
    corner = lax.dynamic_slice_in_dim(rows, start, width, axis=1)
    rows = jnp.where(inside[:, 0], jnp.swapaxes(unit, 0, 1), rows)
    columns = lax.dynamic_slice_in_dim(matrix, start, width, axis=1)
    columns = jnp.where(inside, -unit.astype(matrix.dtype), columns)
    if width > 1:
        rows, columns, corner = stored(rows), stored(columns), stored(corner)
    rows = stored(unrolled_product(invert(corner), rows)) if width > 1 else rows / corner
    return jnp.where(inside | inside[:, 0], 0, matrix) - unrolled_product(columns, rows)


def _gauss_jordan(matrix: Array) -> Array:
    m = len(matrix)
    width = min((4, 3), key=lambda width: -m % width)
    size = m + -m % width

    def invert_corner(corner: Array) -> Array:
        for k in range(width):
            corner = stored(_pivot_block(corner, k, 1, jnp.reciprocal))
        return corner

    padding = np.diag(np.arange(size) >= m)[..., None]
    padded = jnp.pad(matrix, [(0, size - m), (0, size - m), (0, 0)]) + padding
    step = functools.partial(_pivot_block, width=width, invert=invert_corner)
    return lax.fori_loop(0, size // width, lambda k, x: step(x, k * width), padded)[:m, :m]


class Blocks(NamedTuple):
    """[[A, B], [C, D]]⁻¹ as A⁻¹, -A⁻¹ B, C and (D - C A⁻¹ B)⁻¹: half the work of the inverse.

    A matrix that needs pivoting has no such form. It is `explicit`: the blocks of its inverse.
    """

    head: Array
    upper: Array
    lower: Array
    tail: Array
    explicit: Array

    def apply(self, b: Array, product: Callable[[Array, Array], Array]) -> Array:
        """The inverse times b, (m, columns)."""
        top, bottom = lax.split(b, [len(self.head), len(self.tail)])
        start = product(self.head, top)
        coupling = product(self.lower, jnp.where(self.explicit, top, start))
        end = product(self.tail, jnp.where(self.explicit, bottom, bottom - coupling))
        start += product(self.upper, jnp.where(self.explicit, bottom, end))
        return jnp.concatenate([start, jnp.where(self.explicit, end + coupling, end)])


def _quarters(matrix: Array) -> tuple[Array, Array, Array, Array]:
    half = 4 * round(len(matrix) / 8) or 1
    top, bottom = matrix[:half], matrix[half:]
    return top[:, :half], top[:, half:], bottom[:, :half], bottom[:, half:]


def _pivoted(matrix: Array, units: Array) -> Blocks:
    row_size = jnp.max(jnp.abs(matrix) * units, axis=1)
    inverse = jnp.linalg.inv(matrix / row_size[:, None]) / row_size
    return Blocks(*_quarters(inverse), jnp.array(True))


def _unpivoted(matrix: Array) -> Blocks:
    A, B, C, D = _quarters(matrix)
    head = _gauss_jordan(A)
    upper = stored(-unrolled_product(head, B))
    tail = _gauss_jordan(D + unrolled_product(C, upper))
    return Blocks(
        head=head, upper=upper, lower=C, tail=tail, explicit=jnp.zeros(matrix.shape[-1], bool)
    )


def _invert_in_lanes(matrix: Array, units: Array) -> Blocks:
    """Pivoting costs more than the elimination and is seldom needed, so test whether it was."""

    def product(left: Array, right: Array) -> Array:
        return stored(unrolled_product(left, right))

    blocks = _unpivoted(matrix)
    trial = units * np.random.default_rng(0).uniform(0.5, 1, (len(matrix), 1)).astype(units.dtype)
    error = blocks.apply(product(matrix, trial[:, None]), product)[:, 0] - trial
    sound = jnp.all(jnp.abs(error) < float(np.finfo(units.dtype).eps) ** 0.5 * trial, axis=0)
    sound |= jnp.isnan(matrix[-1]).any(axis=0)  # no pivoting would save such a member

    def with_pivoting(turn: Array, blocks: Blocks) -> Blocks:
        # Tied to the turn, or XLA would lift the work out of the loop and always do it.
        tied = jnp.where(turn == 0, matrix, 0)
        sizes = jnp.broadcast_to(units, matrix.shape[1:])
        return select(sound, blocks, jax.vmap(_pivoted, -1, -1)(tied, sizes))

    # A loop of no turns leaves the blocks in place, where a `cond` would copy them.
    return lax.fori_loop(jnp.int32(0), jnp.int32(~jnp.all(sound)), with_pivoting, blocks)


@jax.custom_batching.custom_vmap
def invert(matrix: Array, units: Array) -> Blocks:
    """The inverse of (m, m), with m > 1, given the size of each unknown, (m,)."""
    return _pivoted(matrix, units)


@invert.def_vmap
@standard_arithmetic()
@with_loops()
def _invert_chunk(size: int, batched: list[bool], *arrays: Array) -> tuple[Blocks, Any]:
    matrix, units = (
        jnp.moveaxis(x, 0, -1) if each else x[..., None]
        for x, each in zip(arrays, batched, strict=True)
    )
    if batched[0]:
        blocks = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), _invert_in_lanes(matrix, units))
    else:
        blocks = jax.vmap(_pivoted, (None, -1))(matrix[..., 0], units)
    return blocks, jax.tree.map(lambda _: True, blocks)
