"""The direct and the indirect method of the paper, on one element.

The paper expands y = Σ_j c_j φ_j in Legendre polynomials, and asks that the residual be orthogonal
to each φ_i. With Gauss nodes t_p for the outer integral and s_pq = t_p (1 - ξ_q) for the inner one,

    Σ_j Σ_p w_p φ_i(t_p) [A(t_p) φ_j(t_p) + Σ_q t_p w_q k(t_p, s_pq) φ_j(s_pq)] c_j
        = Σ_p w_p φ_i(t_p) f(t_p).

The functions here use the Lagrange polynomials ℓ_j of n nodes, which span the same space. The
unknowns are then the values of y at those nodes, and with n outer nodes the sum over p has one
term. `legendre_system` turns the result back into the paper's matrix.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.tracing import with_loops
from .._index.reduction import combine
from .basis import interpolation, lagrange_values
from .scheme import Scheme

# A larger table of the basis is computed in the program, a row at a time, and never stored.
_LARGEST_TABLE = 2**19


def inner_integrals(
    terms: Array, places: Array | np.ndarray, nodes: np.ndarray, derivative: int = 0
) -> Array:
    """K_pj = Σ_q (w_pq k(t_p, s_pq)) ℓ_j(s_pq), the integral of k against each basis function.

    `terms` holds the weighted kernel, (..., tests, points), and `places` the s_pq on [0, 1]. The
    result is (..., tests, n).
    """

    def integral(terms_p: Array, basis_pj: Array) -> Array:
        return terms_p @ basis_pj

    over_j = jax.vmap(integral, (None, 1), -1)
    dtype = np.finfo(terms.dtype).dtype
    if places.size * len(nodes) > _LARGEST_TABLE:
        rows = jnp.moveaxis(terms, -2, 0), jnp.asarray(places, dtype)
        row = jax.checkpoint(lambda x: over_j(x[0], lagrange_values(x[1], nodes, derivative)))
        with with_loops():
            return jnp.moveaxis(lax.map(row, rows), 0, -2)
    if isinstance(places, np.ndarray):
        basis = jnp.asarray(interpolation(nodes, places).astype(dtype))
    else:
        basis = lagrange_values(places, nodes, derivative)
    return jax.vmap(over_j, (-2, 0), -2)(terms, basis)


def direct_matrix(scheme: Scheme, A: Array, integrals: Array) -> Array:
    """The equation as it stands: block (p, j) is A(t_p) ℓ_j(t_p) + K_pj.

    A is (r, r, tests), and the integrals are (r, r, tests, n).
    """

    def block(A_p: Array, basis_pj: Any, integral_pj: Array) -> Array:
        return A_p * basis_pj + integral_pj

    over_j = jax.vmap(block, (None, 0, -1), -1)
    A = jnp.broadcast_to(A, integrals.shape[:-1])
    return _projected(scheme, jax.vmap(over_j, (2, 0, 2), 2)(A, scheme.at_tests, integrals))


def indirect_matrix(scheme: Scheme, weights: list[Array], integrals: Array) -> Array:
    """The differentiated equation: block (p, j) is ℓ_j(t_p) + Σ_l C_l(t_p) K_pj[∂ˡk/∂tˡ].

    In the paper, C_0 keeps the first equation, and C_1 takes the derivative of the constraint and
    divides it by k22(t, t). Each weight is (r, r, tests); the integrals are (l, r, r, tests, n).
    """

    def block(weights_p: list[Array], basis_pj: Any, integrals_pj: Array) -> Array:
        identity = np.eye(integrals_pj.shape[-1], dtype=scheme.dtype)
        return identity * basis_pj + combine(weights_p, list(integrals_pj))

    over_j = jax.vmap(block, (None, 0, -1), -1)
    weights = [jnp.broadcast_to(weight, integrals.shape[1:-1]) for weight in weights]
    return _projected(scheme, jax.vmap(over_j, (2, 0, 3), 2)(weights, scheme.at_tests, integrals))


def side_by_side(blocks: list[Array]) -> Array:
    """Stacks of matrices, one for each scheme, as one stack with them on its diagonal."""
    ends = np.cumsum([0, *(x.shape[-1] for x in blocks)]).tolist()
    leading = [(0, 0)] * (blocks[0].ndim - 1)
    margins = [[*leading, (ends[i], ends[-1] - ends[i + 1])] for i in range(len(blocks))]
    return jnp.concatenate(list(map(jnp.pad, blocks, margins)), axis=-2)


def tested(scheme: Scheme, samples: Array) -> Array:
    """The outer integral against each ℓ_i: samples at the test nodes, (..., tests), to (..., n)."""
    return samples if scheme.collocates else samples @ scheme.projection.T


def _projected(scheme: Scheme, blocks: Array) -> Array:
    """Blocks (r, r, tests, n) as the (r n, r n) matrix."""
    if not scheme.collocates:
        blocks = jnp.einsum("ip,abpj->abij", scheme.projection, blocks)
    return jnp.swapaxes(blocks, 1, 2).reshape(len(blocks) * scheme.n, -1)


def legendre_system(scheme: Scheme, matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """The same system for the coefficients c_j. Entry i r + a is polynomial i of component a."""
    r, n = rhs.shape
    columns = matrix.reshape(r, n, r, n) @ scheme.to_values.T
    moments = jnp.einsum("pi,apbj->iajb", scheme.to_coefficients, columns)
    return moments.reshape(r * n, -1), (rhs @ scheme.to_coefficients).T.ravel()
