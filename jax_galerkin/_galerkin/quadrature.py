"""Quadrature rules on the unit interval. They depend on sizes alone, so they are constants."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import roots_jacobi

from .basis import legendre_table, peaks


def _jacobi_zeros(n: int, a: int, b: int) -> np.ndarray:
    """Zeros on [0, 1] of the polynomial orthogonal under (1 - x)^a x^b."""
    return (roots_jacobi(n, a, b)[0] + 1) / 2 if n else np.zeros(0)


@functools.cache
def gauss(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights: ∫ p(x) dx = Σ w_q p(x_q) below degree 2n.

    With z = 2x - 1, the nodes are the zeros of P_n, and w = 1 / ((1 - z²) P_n'(z)²). They are
    polished in extended precision where there is any.
    """
    z: np.ndarray = 2 * _jacobi_zeros(n, 0, 0).astype(np.longdouble) - 1
    for _ in range(3):
        before, now = np.ones_like(z), z
        for k in range(1, n):
            before, now = now, ((2 * k + 1) * z * now - k * before) / (k + 1)
        slope = n * (z * now - before) / (z * z - 1)
        z = z - now / slope
    return ((z + 1) / 2).astype(float), (1 / ((1 - z * z) * slope**2)).astype(float)


def highest_terms(n: int) -> np.ndarray:
    """(n, 2): from values at the n Gauss nodes to the two highest Legendre coefficients."""
    nodes, weights = gauss(n)
    return weights[:, None] * legendre_table(nodes, n)[:, -2:]


def radau_nodes(n: int) -> np.ndarray:
    """Nodes that include the right end."""
    return np.append(_jacobi_zeros(n - 1, 1, 0), 1.0)


def lobatto_nodes(n: int) -> np.ndarray:
    """Nodes that include both ends."""
    return np.concatenate([[0.0], _jacobi_zeros(n - 2, 1, 1), [1.0]])


def singular_weights(alpha: Array, n: int) -> Array:
    """Weights on the n Gauss nodes for ∫ x^(-alpha) p(x) dx, exact below degree n, for alpha < 1.

    Unlike Gauss-Jacobi nodes, these nodes stay put. So alpha can be traced and differentiated,
    and can differ from one entry of the kernel to the next. Shape `alpha.shape + (n,)`.
    """
    nodes, weights = gauss(n)
    k = np.arange(n, dtype=alpha.dtype)
    alpha = alpha[..., None]
    ratios = jnp.where(k == 0, 1, 1 - alpha - k) / (1 - alpha + k)
    moments = jnp.where(np.tri(n, dtype=bool), ratios[..., None, :], 1).prod(axis=-1)
    table = (legendre_table(nodes, n) * peaks(n) * weights[:, None]).T
    return moments @ table.astype(alpha.dtype)
