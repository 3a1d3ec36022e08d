"""Arithmetic on small matrices stored as (rows, columns, *points).

With the points last, the innermost loop is the long one. Short sums are written out, because XLA
fuses and vectorises elementwise code but not a reduction over two or three entries.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .loops import read, repeat

LONGEST_FOLD = 2  # sums of up to this many terms are written out. More would add much compile time
_LONGEST_PRODUCT = 8  # above this many terms, a matrix product is faster than a reduction


def _fold(
    pairwise: Callable[..., Array], whole: Callable[..., Array], x: Array, axis: int
) -> Array:
    size = x.shape[axis]
    if size > LONGEST_FOLD:
        return whole(x, axis=axis)
    return functools.reduce(pairwise, [lax.index_in_dim(x, i, axis, False) for i in range(size)])


def total(x: Array, axis: int) -> Array:
    return _fold(jnp.add, functools.partial(jnp.sum, dtype=x.dtype), x, axis)


def largest(x: Array, axis: int) -> Array:
    return _fold(jnp.maximum, jnp.max, x, axis)


def some(x: Array, axis: int) -> Array:
    return _fold(jnp.logical_or, jnp.any, x, axis)


def magnitude(x: Array) -> Array:
    """|x| within a factor of √2. For a complex number that is several times cheaper."""
    return jnp.abs(x.real) + jnp.abs(x.imag) if jnp.iscomplexobj(x) else jnp.abs(x)


def product(
    left: Array, right: Array, spare_zeros: bool = False, in_newton_loop: bool = False
) -> Array:
    """(r, m, *points) times (m, c, *points), point by point. Points broadcast.

    With `spare_zeros`, NaN in a row of `right` that meets only zeros is left out. A product
    `in_newton_loop` is differentiated so often that a matrix product is faster than a reduction.
    """
    if spare_zeros:
        right = jnp.where(some(left != 0, 0)[:, None] | jnp.isfinite(right), right, 0)
    if left.shape[1] > (LONGEST_FOLD if in_newton_loop else _LONGEST_PRODUCT):
        return jnp.einsum("ik...,kj...->ij...", left, right)
    if left.shape[1] > LONGEST_FOLD:
        return (left[:, :, None] * right).sum(axis=1)
    return unrolled_product(left, right)


def unrolled_product(left: Array, right: Array) -> Array:
    """`product` with its sum written out, however long."""
    columns = [lax.slice_in_dim(left, k, k + 1, axis=1) for k in range(left.shape[1])]
    rows = [lax.slice_in_dim(right, k, k + 1) for k in range(left.shape[1])]
    return functools.reduce(jnp.add, map(jnp.multiply, columns, rows))


def stacked_product(left: Array, right: Array) -> Array:
    """`left @ right`, for points that come first. A short sum is fused with what surrounds it."""
    if left.shape[-1] > LONGEST_FOLD:
        return left @ right
    terms = [left[..., k, None] * right[..., k, None, :] for k in range(left.shape[-1])]
    return sum(terms[1:], terms[0])


def identity(matrices: Array) -> Array:
    """The identity, with the shape and type of a stack of matrices."""
    r = matrices.shape[0]
    eye = jnp.eye(r, dtype=matrices.dtype).reshape(r, r, *[1] * (matrices.ndim - 2))
    return jnp.broadcast_to(eye, matrices.shape)


def solve_each(matrices: Array, loads: Array) -> Array:
    """Solve (r, r, points) for (r, points), by Gauss-Jordan elimination with row pivoting.

    LAPACK would take the points one by one, and need a dozen kernels to apply its pivots.
    """
    r = len(loads)
    rows = np.arange(r, dtype=np.int32)[:, None]

    def eliminate(k: Any, _: Any, matrix: Array) -> Array:
        column = read(jnp.swapaxes(matrix, 0, 1), k)
        best = rows == jnp.argmax(jnp.where(rows >= k, magnitude(column), -1), axis=0)[None]
        pivot = total(jnp.where(best[:, None], matrix, 0), 0)
        pivot /= read(pivot, k)[None]
        swapped = jnp.where(best[:, None], read(matrix, k)[None], matrix)
        factors = lax.dynamic_slice_in_dim(swapped, k, 1, axis=1)
        return jnp.where((rows == k)[:, None], pivot[None], swapped - factors * pivot[None])

    return repeat(r, eliminate, jnp.concatenate([matrices, loads[:, None]], axis=1))[:, r]
