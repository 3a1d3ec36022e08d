"""The dense linear solve of one element."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Factors(NamedTuple):
    """lu = (row_scale * matrix)[order], as a unit lower and an upper triangle."""

    lu: Array
    order: Array
    row_scale: Array


def factor(matrix: Array, units: Array, second_kind: bool) -> Factors:
    """`units` gives the size of each component, so that pivots do not depend on the user's units."""
    size = jnp.repeat(units, len(matrix) // len(units))
    if not second_kind:
        size = jnp.max(jnp.abs(matrix) * size, axis=1)
    row_scale = 1 / jnp.where(size > 0, size, 1)
    lu, _, order = lax.linalg.lu(matrix * row_scale[:, None])
    return Factors(lu, order, row_scale)


def solve_factored(factors: Factors, rhs: Array, transposed: bool = False) -> Array:
    """Solve for right-hand sides of shape (columns, r, n)."""
    lu, order, row_scale = factors

    def triangle(b: Array, lower: bool) -> Array:
        return lax.linalg.triangular_solve(
            lu, b, left_side=False, lower=lower, unit_diagonal=lower, transpose_a=not transposed
        )

    b = rhs.reshape(len(rhs), -1)
    if transposed:
        x = triangle(triangle(b, False), True)
        x = jnp.zeros_like(x).at[:, order].set(x, unique_indices=True) * row_scale
    else:
        x = triangle(triangle((b * row_scale)[:, order], True), False)
    return x.reshape(rhs.shape)
