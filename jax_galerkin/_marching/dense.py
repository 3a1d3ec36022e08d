"""The Jacobian of one scheme's equations on an element, as a matrix and its factors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored
from .._backend.linear import Factors, factor, factor_condensed, solve_factored
from .._backend.small_matrices import magnitude, product, total
from .._galerkin.assembly import direct_matrix, indirect_matrix
from .._galerkin.scheme import Scheme
from .._index.reduction import combine
from .element import Discretisation
from .pointwise import Pointwise


class Dense(NamedTuple):
    matrix: Array
    factors: Factors
    slopes: Array | None  # (m, r, n): ∂g/∂y, or None for the identity

    @property
    def singular(self) -> Array:
        return self.factors.singular

    def solve(self, loads: Array, *, transposed: bool = False, rough: bool = False) -> Array:
        """The loads are (columns, r, n). `rough` asks for a few digits only."""
        return solve_factored(self.factors, loads, transposed=transposed, rough=rough)

    def integrand_change(self, change: Array) -> Array:
        """The change in g, (..., m, n), for one in y."""
        return change if self.slopes is None else (self.slopes * change[..., None, :, :]).sum(-2)

    def integrand_weights(self, weights: Array, like: Array) -> Array:
        """The transpose of `integrand_change`. The result has the shape of `like`."""
        return jax.vjp(self.integrand_change, like)[1](weights)[0]

    def integrand_bound(self, size: Array) -> Array:
        """The most, (m,), by which g changes if y changes by this much, (r,)."""
        return size if self.slopes is None else total(jnp.abs(self.slopes).max(axis=-1) * size, 1)

    def term_sizes(self, size: Array) -> Array:
        """Of the terms in each equation, (r, n), if y has this size."""
        return (magnitude(self.matrix) @ size.ravel()).reshape(size.shape)

    def spread(self, size: Array) -> Array:
        """The size against which to measure each component. Here none needs its neighbours'."""
        return size

    def outgrows(self, scheme: Scheme, local: Pointwise) -> Array:
        """Whether the equation has a mode that grows by more than e^n over the element.

        A polynomial damps such a mode, so a small seed of it would vanish without a trace. The
        Laplace transform of the operator, at that rate, has then gone through zero.
        """
        n, r = scheme.n, len(self.matrix) // scheme.n
        decay = scheme.cast(np.exp(-n * (1 - scheme.nodes)))
        symbol = self.matrix.reshape(r, n, r, n)[:, -1] @ decay
        if local.lead is not None and local.rounds is not None:
            symbol = product(local.rounds[-1].elimination.inverse[..., -1], symbol)
        negative = jnp.trace(symbol).real < 0
        if r == 1 or jnp.iscomplexobj(symbol):
            return negative
        return negative | (jnp.linalg.det(symbol) < 0)


def dense_operator(
    system: Discretisation, scheme: Scheme, local: Pointwise, own: Array, slopes: Array | None
) -> Dense:
    if local.lead is None and local.weights is not None:
        matrix = stored(indirect_matrix(scheme, local.weights, own))
    else:
        integrals = combine(local.weights, list(own), busy=True) if local.weights else own[0]
        if slopes is not None:
            integrals = product(integrals, slopes[:, :, None], busy=True)
        matrix = direct_matrix(scheme, local.A if local.lead is None else local.lead, integrals)
    if system.equation.lookups is not None:
        units = system.scales.units[: system.equation.shown]
        factors = factor_condensed(matrix, len(units) * scheme.n, units, system.method.wide)
        return Dense(matrix, factors, slopes)
    balanced = local.lead is None and slopes is None
    return Dense(matrix, factor(matrix, system.scales.units, balanced, system.method.wide), slopes)
