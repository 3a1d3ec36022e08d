"""The integrals over earlier elements, as an element's equations and its audit need them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._element.discretisation import Discretisation
from .._equation.products import kernel_times, weighted, weighted_entries
from .columns import Columns, carried_count


class Weights(NamedTuple):
    values: Array  # (layers, r, m, tests, points): on the values of g at the source's Gauss points
    unresolved: Array  # (r, m): the integral of what the points of its panels cannot represent


class Past(NamedTuple):
    """The integrals over earlier elements, at the test nodes."""

    values: list[Array]  # for each scheme, (layers, r, its columns, tests)
    sizes: Array | None  # (order + 1, r, m, tests) at the auditor's nodes: Σ |k_ab| |g_b|
    unresolved: Array | None  # (r,)
    # These two come from running sums.
    low: Array | None = None  # (schemes, r): what the integrals of g have lost to rounding
    summed: Array | None = None  # (r, m): the size of their terms

    @property
    def of_g(self) -> Array:
        """(layers, r, tests): the integrals of each scheme's own g, at its nodes."""
        return jnp.concatenate([x[:, :, 0] for x in self.values], axis=-1)


def no_past(system: Discretisation) -> Past:
    equation, method = system.equation, system.method
    r, counts = equation.size, (1, carried_count(system))
    values = [
        jnp.zeros((system.layers, r, count, scheme.tests), equation.dtype)
        for scheme, count in zip(method.schemes, counts, strict=False)
    ]
    if not method.audited:
        return Past(values, None, None)
    shape = (system.order + 1, r, equation.kernel_shape[1], method.auditor.tests)
    return Past(values, jnp.zeros(shape, equation.real), jnp.zeros(r, equation.real))


def integrals_from(system: Discretisation, weights: Weights, block: Columns) -> Past:
    equation, parts = system.equation, system.method.each(weights.values, -2)
    pairs = zip(parts, block.of_each_scheme, strict=True)
    values = [weighted(equation, part, columns) for part, columns in pairs]
    if block.size is None:
        return Past(values, None, None)
    size = jnp.abs(block.size.real)
    sizes = weighted_entries(equation, jnp.abs(parts[1][: system.order + 1]), size)
    unresolved: Array | np.ndarray = np.zeros((), size.dtype)
    if system.scans:
        unresolved = kernel_times(equation, weights.unresolved, size.mean(axis=-1))
    return Past(values, sizes, jnp.asarray(unresolved))
