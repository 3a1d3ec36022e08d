"""Small dense algebra for a chunk of members on a CPU.

LAPACK takes one small matrix at a time and spends most of that time outside the arithmetic. With
the members along the last axis, each operation here is one vectorised loop over all of them.
Nothing here is differentiated.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._fusion import stored
from ._tracing import standard_arithmetic

LARGEST = 48  # unknowns; beyond this LAPACK is as fast


def _product(left: Array, right: Array) -> Array:
    terms = [
        lax.slice_in_dim(left, k, k + 1, axis=1) * lax.slice_in_dim(right, k, k + 1)
        for k in range(len(right))
    ]
    return functools.reduce(jnp.add, terms)


def _pivot_block(matrix: Array, start: Array | int, width: int, invert: Callable) -> Array:
    """One step of Gauss-Jordan inversion in place."""
    unit = np.arange(len(matrix))[:, None, None] - np.arange(width)[:, None] == start
    inside = jnp.any(unit, axis=1, keepdims=True)
    rows = lax.dynamic_slice_in_dim(matrix, start, width)
    corner = lax.dynamic_slice_in_dim(rows, start, width, axis=1)
    rows = jnp.where(inside[:, 0], jnp.swapaxes(unit, 0, 1), rows)
    columns = jnp.where(inside, unit * -1.0, lax.dynamic_slice_in_dim(matrix, start, width, axis=1))
    if width > 1:
        rows, columns, corner = stored(rows), stored(columns), stored(corner)
    rows = stored(_product(invert(corner), rows)) if width > 1 else rows / corner
    return jnp.where(inside | inside[:, 0], 0, matrix) - _product(columns, rows)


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


def _pivoted_inverse(matrix: Array, row_size: Array) -> Array:
    return jnp.linalg.inv(matrix / row_size[:, None]) / row_size


def _single_inverse(matrix: Array, units: Array) -> Array:
    return _pivoted_inverse(matrix, jnp.max(jnp.abs(matrix) * units, axis=1))


def _wide_inverse(matrix: Array, units: Array) -> Array:
    """Pivoting costs more than the elimination and is seldom needed, so test whether it was."""
    inverse = _gauss_jordan(matrix)
    trial = units * np.random.default_rng(0).uniform(0.5, 1, (len(matrix), 1)).astype(units.dtype)
    error = stored(_product(inverse, stored(_product(matrix, trial[:, None])))[:, 0] - trial)
    sound = jnp.all(jnp.abs(error) < float(np.finfo(units.dtype).eps) ** 0.5 * trial, axis=0)

    def with_pivoting(turn: Array, inverse: Array) -> Array:
        # Tied to the turn, or XLA would lift the work out of the loop and always do it.
        tied = jnp.where(turn == 0, matrix, inverse)
        sizes = jnp.broadcast_to(units, matrix.shape[1:])
        return jnp.where(sound, inverse, jax.vmap(_single_inverse, -1, -1)(tied, sizes))

    # A loop of no turns leaves the inverse in place, where a `cond` would copy it.
    return lax.fori_loop(jnp.int32(0), jnp.int32(~jnp.all(sound)), with_pivoting, inverse)


@jax.custom_batching.custom_vmap
def invert(matrix: Array, units: Array) -> Array:
    """The inverse of (m, m), given the size of each unknown, (m,)."""
    return _single_inverse(matrix, units)


@invert.def_vmap
@standard_arithmetic()
def _invert_chunk(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    matrix, units = (
        jnp.moveaxis(x, 0, -1) if each else x[..., None]
        for x, each in zip(arrays, batched, strict=True)
    )
    if not batched[0]:
        return jax.vmap(_single_inverse, (None, -1))(matrix[..., 0], units), True
    return jnp.moveaxis(_wide_inverse(matrix, units), -1, 0), True
