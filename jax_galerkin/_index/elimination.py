"""Rank, left null space and inverse of small matrices, whatever their units.

An entry counts as zero when it is rounding noise beside the terms that it was computed from. That
test is made entry by entry, so scaling a row or a column cannot change it. With the pivots
chosen, the results are rational in the entries and differentiate to any order.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.deferred import Context, with_rule
from .._backend.fusion import stored
from .._backend.small_matrices import identity, largest, product
from .._backend.tracing import with_loops


class Elimination(NamedTuple):
    """What is known of a matrix M at each of P points."""

    projector: Array  # (r, r, P): W, with W M = 0. Only its spare rows are not zero.
    projector_size: Array  # the largest term that went into each of its entries
    spare_rows: Array  # (r, P): rows that depend on the others
    inverse: Array  # (r, r, P): where the rank is full; finite elsewhere
    rank: Array  # (P,)
    determinant: Array  # (P,): has the phase of det M, and vanishes with it
    log_determinant: Array  # (P,): log |det M|, where the rank is full
    pivots: Array  # (r, r, P): if M is singular, each pivot in its place


def noise_level(dtype: np.dtype) -> float:
    """The relative size below which a result is taken for cancellation: 3e-13, or 3e-6."""
    return float(np.finfo(dtype).eps) ** 0.8


@with_loops()
@jax.jit
def eliminate(matrix: Array, size: Array, units: Array, priority: Any = 1) -> Elimination:
    """`size` bounds the terms in each entry, and `units` is the typical size of each unknown.

    Rows of low `priority`, (r, P), are the first to be declared dependent on the others.
    """
    size = lax.stop_gradient(size)
    if len(matrix) == 1:
        return _one_by_one(matrix, size)
    row_size = largest(size * units[:, None], 1)
    weight = units[:, None] * (priority / jnp.where(row_size > 0, row_size, 1))[:, None]
    # The closed forms give the same results, and compile and run several times faster.
    if len(matrix) == 2:
        return _two_by_two(matrix, size, weight)
    found = gauss_jordan(lax.stop_gradient(matrix), size, weight)
    both = jnp.stack([found.projector, found.inverse])
    both = with_rule(both, [matrix], lambda _: (_change, _transposed))
    return found._replace(projector=both[0], inverse=both[1])


def _change(context: Context, fixed: list[Array], changes: list[Array]) -> list[Array]:
    """With the pivots fixed, dW = -W dM M⁻ and dM⁻ = -M⁻ dM M⁻, where M⁻ inverts their block."""
    # XLA may fail to compile these for a GPU as matrix products, once they are differentiated.
    times = functools.partial(product, in_newton_loop=context.on_cpu)
    return [-jax.vmap(times, (0, None))(fixed[-1], times(changes[0], fixed[-1][1]))]


def _transposed(context: Context, fixed: list[Array], weights: list[Array]) -> list[Array]:
    return jax.linear_transpose(lambda x: _change(context, fixed, x), fixed[:1])(weights)[0]


def _significance(matrix: Array, size: Array, weight: Array | float) -> Array:
    """The balanced magnitude of each entry, or zero for noise."""
    magnitude = jnp.abs(lax.stop_gradient(matrix))
    return jnp.where(magnitude > noise_level(matrix.dtype) * size, magnitude * weight, 0)


def _one_by_one(matrix: Array, size: Array) -> Elimination:
    spare = _significance(matrix, size, 1.0) == 0
    pivots = jnp.where(spare, 0, lax.stop_gradient(matrix))
    return Elimination(
        projector=spare.astype(matrix.dtype),
        projector_size=spare.astype(size.dtype),
        spare_rows=spare[0],
        inverse=1 / jnp.where(spare, 1, matrix),
        rank=jnp.int32(~spare[0, 0]),
        determinant=pivots[0, 0],
        log_determinant=jnp.log(jnp.abs(pivots[0, 0])),
        pivots=pivots,
    )


def _two_by_two(matrix: Array, size: Array, weight: Array) -> Elimination:
    score = stored(_significance(matrix, size, weight))
    (a, b), (c, d) = matrix * weight
    (sa, sb), (sc, sd) = size * weight
    (ma, mb), (mc, md) = score
    determinant = a * d - b * c
    bound = jnp.maximum(jnp.maximum(sa * md, sd * ma), jnp.maximum(sb * mc, sc * mb))
    full = (jnp.abs(determinant) > noise_level(size.dtype) * bound) & (ma * md + mb * mc > 0)
    determinant = stored(jnp.where(full, determinant, 0))
    full, empty = determinant != 0, ma + mb + mc + md == 0

    # At rank one, the spare row is a multiple of the row that holds the largest entry.
    lower = jnp.maximum(mc, md) > jnp.maximum(ma, mb)
    right = jnp.where(lower, md > mc, mb > ma)

    def in_pivot_column(x: Array) -> tuple[Array, Array]:
        top, bottom = jnp.where(right, x[:, 1], x[:, 0])
        return jnp.where(lower, bottom, top), jnp.where(lower, top, bottom)

    (pivot, other), (pivot_size, other_size) = in_pivot_column(matrix), in_pivot_column(size)
    pivot = jnp.where(empty, 1, pivot)
    multiple = jnp.where(empty, 0, -other / pivot)
    multiple_size = jnp.maximum(other_size, jnp.abs(multiple) * pivot_size) / jnp.abs(pivot)
    multiple_size = lax.stop_gradient(jnp.where(empty, 0, multiple_size))
    first = np.array([True, False])[:, None]
    spare = ~full & (empty | (first == lower))
    diagonal = np.eye(2, dtype=bool)[..., None]

    # With weights w, the inverse is the adjugate times w00 w11 over the balanced determinant.
    adjugate = jnp.where(diagonal, matrix[::-1, ::-1], -matrix)
    scaling = weight[0, 0] * weight[1, 1]
    return Elimination(
        projector=stored(jnp.where(spare[:, None], jnp.where(diagonal, 1, multiple), 0)),
        projector_size=jnp.where(spare[:, None], jnp.where(diagonal, 1, multiple_size), 0),
        spare_rows=spare,
        inverse=adjugate * scaling / jnp.where(full, determinant, 1),
        rank=jnp.int32(full) + ~empty,
        determinant=lax.stop_gradient(determinant / scaling),
        log_determinant=jnp.log(jnp.abs(lax.stop_gradient(determinant)) / scaling),
        pivots=jnp.where(~spare[:, None] & (first != right), lax.stop_gradient(matrix), 0),
    )


def gauss_jordan(matrix: Array, size: Array, weight: Array) -> Elimination:
    """Eliminate in [M | I] with complete pivoting. A used row or column loses its weight."""
    r = len(matrix)
    line = np.arange(r, dtype=np.int32)[:, None]

    def pivot_once(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple]:
        work, size, weight = state
        score = _significance(work[:, :r], size[:, :r], weight).reshape(r * r, -1)
        place = lax.argmax(jnp.concatenate([jnp.zeros_like(score[:1]), score]), 0, np.int32) - 1
        row, column = (place >= 0) & (line == place // r), (place >= 0) & (line == place % r)

        def cross(x: Array) -> tuple[Array, Array]:
            in_row = jnp.where(row[:, None], x, 0).sum(axis=0)
            return in_row, jnp.where(column, x[:, :r], 0).sum(axis=1, keepdims=True)

        (pivot_row, pivot_column), (row_size, column_size) = cross(work), cross(size)
        pivot = jnp.where(place >= 0, jnp.where(column, pivot_row[:r], 0).sum(axis=0), 1)
        scaled, row_size = pivot_row / pivot, row_size / jnp.abs(pivot)
        spread = jnp.maximum(column_size * jnp.abs(scaled), jnp.abs(pivot_column) * row_size)
        return (
            jnp.where(row[:, None], scaled, work - pivot_column * scaled),
            lax.stop_gradient(jnp.where(row[:, None], row_size, jnp.maximum(size, spread))),
            jnp.where(row[:, None] | column, 0, weight),
        ), (place, lax.stop_gradient(pivot))

    start = [jnp.concatenate([x, identity(x)], axis=1) for x in (matrix, size)]
    (work, size, _), (places, pivots) = lax.scan(pivot_once, (*start, weight), None, length=r)

    chosen = places[:, None, None] == np.arange(r * r, dtype=np.int32).reshape(r, r, 1)
    placed = jnp.where(chosen, pivots[:, None, None], 0).sum(axis=0)
    spare = ~jnp.any(placed != 0, axis=1)
    rows, columns = places // r, places % r
    swaps = jnp.sum((rows[:, None] < rows) & (columns[:, None] > columns), axis=(0, 1))
    phase = jnp.prod(jnp.sign(pivots), axis=0) * (1 - 2 * (swaps % 2)).astype(size.dtype)
    return Elimination(
        projector=jnp.where(spare[:, None], work[:, r:], 0),
        projector_size=jnp.where(spare[:, None], size[:, r:], 0),
        spare_rows=spare,
        inverse=product(jnp.swapaxes(placed != 0, 0, 1).astype(work.dtype), work[:, r:]),
        rank=jnp.sum(places >= 0, axis=0, dtype=jnp.int32),
        determinant=jnp.where(places[-1] >= 0, phase * jnp.abs(pivots[-1]), 0),
        log_determinant=jnp.log(jnp.abs(pivots)).sum(axis=0),
        pivots=placed,
    )
