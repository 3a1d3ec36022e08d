"""Polynomials on the unit interval: the Legendre basis, and Lagrange interpolation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def peaks(n: int) -> np.ndarray:
    """The largest value of each orthonormal Legendre polynomial, which it takes at x = 1."""
    return np.sqrt(2.0 * np.arange(n) + 1)


def legendre_values(x: Array, n: int) -> Array:
    """The first n orthonormal Legendre polynomials on [0, 1], shape `x.shape + (n,)`.

    φ_k(x) = √(2k + 1) P_k(2x - 1), with (k + 1) P_(k+1)(z) = (2k + 1) z P_k(z) - k P_(k-1)(z).
    """
    z = 2 * x - 1

    def advance(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        return (now, ((2 * k + 1) * z * now - k * before) / (k + 1)), now

    start = (jnp.zeros_like(z), jnp.ones_like(z))
    _, values = lax.scan(advance, start, jnp.arange(n, dtype=z.dtype))
    return jnp.moveaxis(values, 0, -1) * peaks(n).astype(z.dtype)


def legendre_series(coefficients: Array, element: Array, x: Array) -> Array:
    """Evaluate a piecewise series, (elements, n, r), at the place x of each given element.

    Clenshaw's recurrence needs no table of the basis, so a family takes memory for its values only.
    """
    n = coefficients.shape[1]
    if 0 < element.size < len(coefficients):
        # Most of a mesh may be unused room, which need not be read at all.
        places = jnp.arange(element.size, dtype=element.dtype).reshape(element.shape)
        coefficients, element = coefficients[element.ravel()], places
    z = (2 * x - 1)[..., None]

    def descend(pair: tuple[Array, Array], term: tuple[Array, Array]) -> tuple[tuple, None]:
        (near, far), (k, coefficient) = pair, term
        scaled = coefficient[element] * jnp.sqrt(2 * k + 1)
        return (scaled + (2 * k + 1) / (k + 1) * z * near - (k + 1) / (k + 2) * far, near), None

    zero = jnp.zeros_like(coefficients[:, 0][element] * z)
    terms = (jnp.arange(n, dtype=z.dtype), jnp.moveaxis(coefficients, 1, 0))
    return lax.scan(descend, (zero, zero), terms, reverse=True)[0][0]


def legendre_table(x: np.ndarray, n: int) -> np.ndarray:
    """`legendre_values` for points that are known before tracing."""
    return np.polynomial.legendre.legvander(2 * x - 1, n - 1) * peaks(n)


def _barycentric_weights(nodes: np.ndarray) -> np.ndarray:
    # The factor 4 is the inverse capacity of [0, 1]: it keeps the products near 1.
    gaps = 4 * (nodes[:, None] - nodes) + np.eye(len(nodes))
    return np.prod(np.sign(gaps), axis=1) * np.exp(-np.log(np.abs(gaps)).sum(axis=1))


def _barycentric(x: Any, nodes: np.ndarray, weights: np.ndarray, where: Any) -> Any:
    gaps = x[..., None] - nodes
    terms = weights / where(gaps == 0, float(np.finfo(nodes.dtype).eps) ** 3, gaps)
    return terms / terms.sum(axis=-1, keepdims=True)


def interpolation(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The table that maps values at `nodes` to values at x."""
    return _barycentric(x, nodes, _barycentric_weights(nodes), np.where)


def differentiation(nodes: np.ndarray) -> np.ndarray:
    """The table that maps values at `nodes` to slopes there."""
    weights, same = _barycentric_weights(nodes), np.eye(len(nodes))
    table = (1 - same) * weights / weights[:, None] / (nodes[:, None] - nodes + same)
    return table - np.diag(table.sum(axis=1))


def lagrange_values(x: Array, nodes: np.ndarray, derivative: int = 0) -> Array:
    """The Lagrange polynomials of `nodes`, or a derivative, at x. Shape `x.shape + (n,)`.

    ℓ_j(x) = (w_j / (x - x_j)) / Σ_k w_k / (x - x_k), with w_j = 1 / Π_(k≠j) (x_j - x_k).
    """
    dtype = x.dtype  # the rule below outlives the trace, so it must not capture x
    weights = _barycentric_weights(nodes).astype(dtype)

    def slopes(values: Array) -> Array:
        return values @ differentiation(nodes).astype(dtype)

    @jax.custom_jvp
    def values(x: Array) -> Array:
        return _barycentric(x, nodes.astype(dtype), weights, jnp.where)

    # The derivative of the quotient would lose every digit next to a node.
    values.defjvps(lambda change, _, x: slopes(values(x)) * change[..., None])
    result = values(x)
    for _ in range(derivative):
        result = slopes(result)
    return result
