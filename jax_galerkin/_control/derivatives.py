"""Implicit derivatives of the coefficients.

The coefficients c make a residual R(θ, c) vanish, which is linear in c. So ∂R/∂c dc = -∂R/∂θ dθ:
one more march, forward or backward, with the same matrices. The choice of the mesh, the checks and
the factorisation are never differentiated.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.implicit import with_rule
from .._backend.linear import Factors, solve_factored
from .._backend.loops import Count, loop_sum, read, repeat, substitute, write
from .._backend.small_matrices import total
from .._backend.tracing import standard_arithmetic
from .._backend.transposable import transposable
from .._marching.element import (
    Discretisation,
    diagonal_terms,
    element_at,
    on_triangle,
    pointwise,
    tested,
)
from .._marching.history import history
from .._marching.step import factors_of, forcing, local_system, past_load


class Found(NamedTuple):
    """What the solve produced beside the coefficients. None of it carries a derivative."""

    elements: Array | None  # None if every element is in use
    factors: Factors | None
    usable: Array


def with_derivatives(
    coefficients: Array, system: Discretisation, edges: Array, found: Found
) -> Array:
    """The coefficients that were found, as a function of the equation and the edges."""
    leaves, structure = jax.tree.flatten((system, edges, found))
    return with_rule(coefficients, leaves, functools.partial(_tangent, structure))


@standard_arithmetic()
def _tangent(
    structure: Any, coefficients: Array, leaves: list[Array], changes: dict[int, Array]
) -> Array:
    system, edges, found = lax.stop_gradient(jax.tree.unflatten(structure, leaves))
    count = len(coefficients) if found.elements is None else found.elements
    # A failed member is cut off here, before its NaN can meet a parameter that it shares.
    inputs = [jnp.where(found.usable, leaves[i], lax.stop_gradient(leaves[i])) for i in changes]
    directions = [jnp.where(found.usable, change, 0) for change in changes.values()]

    def residual(inputs: list[Array], c: Array) -> Array:
        system, edges, _ = jax.tree.unflatten(structure, substitute(leaves, list(changes), inputs))
        return _residual(transposable(system), edges, count, c)

    _, defect = jax.jvp(lambda x: residual(x, coefficients), (inputs,), (directions,))
    operator = _Operator(system, edges, count, found.factors)
    change = lax.custom_linear_solve(
        lambda c: jax.jvp(lambda c: residual(inputs, c), (coefficients,), (c,))[1],
        -defect,
        solve=lambda _, b: operator.solve(b),
        transpose_solve=lambda _, b: operator.solve_transposed(b),
    )
    spoilt = _spoil(~found.usable, sum(jnp.sum(x).real for x in changes.values()))
    return jnp.where(found.usable, change, spoilt.astype(change.dtype))


def _spoil(failed: Array, change: Any) -> Array:
    """NaN for a failed member that is asked for a derivative, and zero for one that is masked.

    A mask sends back zero, or NaN from zero times NaN. The map is not linear, so it is given
    as its own transpose.
    """

    def spoil(_: Any, x: Array) -> Array:
        return jnp.where(failed & jnp.isfinite(x) & (x != 0), jnp.nan, jnp.zeros_like(x))

    return lax.custom_linear_solve(lambda x: x, change, spoil, spoil)


def _residual(system: Discretisation, edges: Array, count: Count, c: Array) -> Array:
    scheme = system.scheme

    def term(index: Count) -> Array:
        element = element_at(system, read(edges, index), read(edges, index + 1))
        past, graded = history(system, element, index, edges, c)
        local = pointwise(system, element)
        values = read(c, index)[0] @ scheme.to_values
        # Applying the terms to the solution is cheaper than building the matrix from them.
        terms = jnp.stack(diagonal_terms(system, element, graded))
        integrals = jnp.einsum("labpq,bpq->lap", terms, on_triangle(scheme, values))
        y = values @ scheme.at_tests.T
        rows = local.reduced(integrals[:, :, None])[:, 0]
        rows += y if system.second_kind else total(local.A * y, 1)
        rows -= forcing(system, element, local).reduced
        rows = tested(scheme, rows)[None] + past_load(system, local, past)
        return write(jnp.zeros(c.shape, c.dtype), index, rows)

    return loop_sum(term, count)


class _Operator(NamedTuple):
    """∂R/∂c, which is block lower triangular."""

    system: Discretisation
    edges: Array
    elements: Count
    factors: Factors | None

    def _row(self, index: Count, c: Array) -> tuple[Array, Factors]:
        """The past's load on one element, and the factors of its own block."""
        system, edges = self.system, self.edges
        element = element_at(system, read(edges, index), read(edges, index + 1))
        past, graded = history(system, element, index, edges, c)
        load = jnp.zeros(c.shape[1:], c.dtype) + past_load(system, pointwise(system, element), past)
        if self.factors is not None:
            return load, read(self.factors, index)
        return load, factors_of(
            system, local_system(system, element, lax.stop_gradient(graded)).matrix
        )

    def solve(self, b: Array) -> Array:
        def advance(index: Count, _: Any, c: Array) -> Array:
            load, factors = self._row(index, c)
            values = solve_factored(factors, read(b, index) - load)
            return write(c, index, values @ self.system.scheme.to_coefficients)

        return repeat(self.elements, advance, jnp.zeros_like(b))

    def solve_transposed(self, b: Array) -> Array:
        def retreat(turn: Count, active: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
            b, x = state
            index = jnp.maximum(self.elements - 1 - turn, 0)
            _, pullback, factors = jax.vjp(
                lambda c: self._row(index, c), jnp.zeros_like(b), has_aux=True
            )
            rhs = read(b, index) @ self.system.scheme.to_coefficients.T
            row = solve_factored(factors, rhs, transposed=True)
            return b - pullback(row)[0], write(x, index, jnp.where(active, row, read(x, index)))

        return repeat(self.elements, retreat, (b, jnp.zeros_like(b)))[1]
