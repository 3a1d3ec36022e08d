"""Implicit derivatives of one solution.

R(θ, x) = 0, so ∂R/∂x dx = -∂R/∂θ dθ: one more march, forward or backward, over the same mesh. The
choice of the mesh, the checks, Newton's method and the factorisation are never differentiated.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.deferred import Context
from .._backend.tracing import inlined, substitute
from .linearised import solve_linearised
from .pipeline import Result
from .plan import Parameters, Plan
from .residual import LinearisationPoint, Values, point_of, residual


class Derivative(NamedTuple):
    """The derivative of the coefficients of `result` by the leaves of `parameters` at `argnums`."""

    context: Context
    plan: Plan  # without the estimate, which has no derivative
    parameters: Parameters
    result: Result
    argnums: tuple[int, ...]

    @inlined()
    def forward(self, changes: list[Array]) -> Array:
        usable = self.result.setting.usable
        (point, residual_of, inputs) = self._prepared(reversible=False)
        defect = jax.jvp(residual_of, (inputs,), ([jnp.where(usable, x, 0) for x in changes],))[1]
        load = jax.tree.map(jnp.negative, defect)
        change = solve_linearised(self.context, self.plan, point, load, transposed=False)[0]
        change = jnp.swapaxes(change @ self._to_coefficients(point), 1, 2)
        return jnp.where(usable, change, _nan_unless_masked(changes))

    @inlined()
    def backward(self, weights: Array) -> list[Array]:
        """The transpose of `forward`."""
        usable = self.result.setting.usable
        (point, residual_of, inputs) = self._prepared(reversible=True)
        of_y = jnp.swapaxes(jnp.where(usable, weights, 0), 1, 2) @ self._to_coefficients(point).T
        load = -of_y, jnp.zeros_like(point.values[1])
        adjoint = solve_linearised(self.context, self.plan, point, load, transposed=True)
        results = jax.vjp(residual_of, inputs)[1](adjoint)[0]
        return [
            jnp.where(usable, x, _nan_unless_masked([weights])).astype(x.dtype) for x in results
        ]

    def _prepared(
        self, reversible: bool
    ) -> tuple[LinearisationPoint, Callable[[list[Array]], Values], list[Array]]:
        """The solution, the residual as a function of the leaves at `argnums`, and their values."""
        parameters, second_derivative = self.parameters, self.context.differentiated
        if second_derivative:
            parameters = jax.tree.map(self._blocked_if_failed, parameters)
        point = point_of(parameters, self.plan, self.result, self.argnums)
        leaves, structure = jax.tree.flatten(parameters)

        def residual_of(values: list[Array]) -> Values:
            moved = jax.tree.unflatten(structure, substitute(leaves, self.argnums, values))
            return residual(
                self.plan,
                reversible or second_derivative,
                point._replace(parameters=moved),
                point.values,
            )

        return point, residual_of, [leaves[i] for i in self.argnums]

    def _blocked_if_failed(self, x: Array) -> Array:
        """Keep a failed member's NaN out of second derivatives by a parameter that all share."""
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return x
        return jnp.where(self.result.setting.usable, x, lax.stop_gradient(x))

    def _to_coefficients(self, point: LinearisationPoint) -> np.ndarray:
        return point.system(self.plan).method.main.to_coefficients


def _nan_unless_masked(changes: list[Array]) -> Array:
    """The derivative of a failed member: NaN, or zero if the caller has masked that member out.

    A mask shows as a cotangent of zero, or of NaN where that zero was multiplied by NaN.
    """
    asked = [jnp.any(jnp.isfinite(x) & (x != 0)) for x in changes]
    return jnp.where(functools.reduce(jnp.logical_or, asked), jnp.nan, 0.0)
