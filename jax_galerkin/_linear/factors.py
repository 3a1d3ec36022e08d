"""The dense linear solve of one element."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.fusion import stored
from .._backend.reductions import Largest, reduced
from . import chunk_inverse


class Triangular(NamedTuple):
    """lu = (row_scale * matrix)[order], as a unit lower and an upper triangle.

    The matrix may have been padded with the identity.
    """

    lu: Array
    order: Array
    row_scale: Array

    @property
    def singular(self) -> Array:
        return jnp.any((self.lu == 0) & np.eye(len(self.lu), dtype=bool))

    def solve(self, b: Array, transposed: bool, rough: bool) -> Array:
        def triangle(b: Array, lower: bool) -> Array:
            return lax.linalg.triangular_solve(
                self.lu, b, lower=lower, unit_diagonal=lower, transpose_a=not transposed
            )

        size, b = b.shape[1], jnp.pad(b, [(0, 0), (0, len(self.lu) - b.shape[1])])
        order = self.order.astype(np.uint32)  # JAX would compile a check for negative places
        if not transposed:
            b = (b * self.row_scale).at[:, order].get(mode="promise_in_bounds")
            return triangle(triangle(b, lower=True), lower=False)[:, :size]
        x = triangle(triangle(b, lower=False), lower=True)
        x = jnp.zeros_like(x).at[:, order].set(x, unique_indices=True)
        return (x * self.row_scale)[:, :size]


class Inverted(NamedTuple):
    """For a chunk of small systems, on which a product is much faster than a substitution."""

    inverse: chunk_inverse.Blocks
    matrix: Array

    @property
    def singular(self) -> Array:
        return ~jnp.isfinite(self.inverse.head[0, 0])

    def solve(self, b: Array, transposed: bool, rough: bool) -> Array:
        def forward(b: Array) -> Array:
            return self.inverse.apply(b, jnp.matmul)

        def apply(b: Array) -> Array:
            return jax.linear_transpose(forward, b)(b)[0] if transposed else forward(b)

        x = apply(b.T)
        if not rough:
            # One correction makes this as accurate as a substitution.
            x += apply(b.T - jnp.tensordot(self.matrix, x, (1 - transposed, 0)))
        return x.T


class Condensed(NamedTuple):
    """The matrix [[A, upper], [lower, I]], of which only A - upper lower is factored."""

    rest: "Factors"
    upper: Array
    lower: Array

    @property
    def singular(self) -> Array:
        return self.rest.singular

    def solve(self, b: Array, transposed: bool, rough: bool) -> Array:
        head, tail = jnp.split(b, [len(self.upper)], axis=1)
        inward, outward = (self.lower, self.upper) if transposed else (self.upper.T, self.lower.T)
        x = self.rest.solve(head - tail @ inward, transposed, rough)
        return jnp.concatenate([x, tail - x @ outward], axis=1)


Factors = Triangular | Inverted | Condensed


def factor(matrix: Array, units: Array, balanced: bool, in_lanes: bool, nodes: int) -> Factors:
    """`units` is the size of each component. With it, pivots do not depend on the user's units.

    In a `balanced` matrix, each row has the units of its own component. It is padded as if each
    had this many `nodes`, since XLA compiles the same work only once for matrices of one size.
    """
    m, padded = len(matrix), len(units) * nodes
    size = jnp.repeat(units, m // len(units))
    if in_lanes and 1 < m <= chunk_inverse.LARGEST:
        return Inverted(chunk_inverse.invert(matrix, size), matrix)
    if padded > m:
        spare = jnp.eye(padded, dtype=bool) & (jnp.arange(padded) >= m)
        matrix = jnp.where(spare, 1, jnp.pad(matrix, (0, padded - m)))
        size = jnp.pad(size, (0, padded - m), constant_values=1)
    matrix = stored(matrix)
    if not balanced:
        (size,) = reduced(Largest(jnp.abs(matrix) * size))
    row_scale = 1 / jnp.where(size > 0, size, 1)
    lu, _, order = lax.linalg.lu(matrix * row_scale[:, None])
    return Triangular(lu, order, row_scale)


def factor_condensed(
    matrix: Array, leading: int, units: Array, in_lanes: bool, nodes: int
) -> Factors:
    """For a matrix that is the identity beyond its `leading` rows and columns."""
    upper, lower = matrix[:leading, leading:], matrix[leading:, :leading]
    rest = matrix[:leading, :leading] - upper @ lower
    return Condensed(factor(rest, units, False, in_lanes, nodes), upper, lower)
