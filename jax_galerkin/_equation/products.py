"""Multiplying by the kernel, which is stored either whole or, in a large system, as its diagonal.

Samples of a whole kernel are (r, m). Those of a diagonal are (d, 1), where each of the d entries
serves a run of neighbouring components. Most often one entry serves them all.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.small_matrices import total
from .equation import Equation

# Up to this many runs get a matrix product each. More would add to the compile time.
_MOST_RUNS_APART = 2


def by_component(runs: tuple[int, ...] | None, rows: Array, axis: int) -> Array:
    """What is known for each row of the kernel, in a shape that broadcasts against y."""
    if runs is None or rows.shape[axis] in (1, sum(runs)):
        return rows
    return jnp.take(rows, np.repeat(np.arange(len(runs), dtype=np.int32), runs), axis, mode="clip")


def entrywise(equation: Equation, entries: Array, g: Array) -> Array:
    """The terms of k g before they are added up: (..., r, m), or (..., r, 1) for a diagonal."""
    if equation.runs is None:
        return entries * g[..., None, :]
    return by_component(equation.runs, entries, -2) * g[..., None]


def kernel_times(equation: Equation, entries: Array, g: Array) -> Array:
    """k g, (..., r)."""
    terms = entrywise(equation, entries, g)
    return total(terms, terms.ndim - 1)


def weighted(equation: Equation, weights: Array, values: Array) -> Array:
    """Weights, (layers, *kernel, p, q), on columns of g, (c, m, q). It gives (layers, r, c, p)."""
    if equation.runs is None:
        return jnp.einsum("labpq,cbq->lacp", weights, values)
    values = jnp.swapaxes(values, 0, 1)
    return jnp.stack([each_component(equation.runs, layer[:, 0], values) for layer in weights])


def weighted_entries(equation: Equation, weights: Array, values: Array) -> Array:
    """`weighted` for one column, (m, q), with the terms kept apart as in `entrywise`."""
    if equation.runs is None:
        return jnp.einsum("labpq,bq->labp", weights, values)
    return weighted(equation, weights, values[None])


def each_component(runs: tuple[int, ...], matrices: Array, values: Array) -> Array:
    """The values of each component, (r, c, q), times the matrix of its run, (d, p, q)."""
    if len(runs) > _MOST_RUNS_APART:
        return jnp.einsum("apq,acq->acp", by_component(runs, matrices, 0), values)
    parts = jnp.split(values, np.cumsum(runs)[:-1].tolist())
    return jnp.concatenate([part @ matrix.T for part, matrix in zip(parts, matrices, strict=True)])
