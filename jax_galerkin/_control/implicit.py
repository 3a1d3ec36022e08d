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
from .pipeline import Found
from .plan import Parameters, Plan
from .residual import Point, Values, point_of, residual


class Derivative(NamedTuple):
    """Of the coefficients that were `found`, with respect to the leaves that are `moving`."""

    context: Context
    plan: Plan  # without the estimate, which has no derivative
    parameters: Parameters
    found: Found
    moving: tuple[int, ...]

    @inlined()
    def forward(self, changes: list[Array]) -> Array:
        usable, (point, at, inputs) = self.found.setting.usable, self._prepared(reversible=False)
        defect = jax.jvp(at, (inputs,), ([jnp.where(usable, x, 0) for x in changes],))[1]
        load = jax.tree.map(jnp.negative, defect)
        change = solve_linearised(self.context, self.plan, point, load, transposed=False)[0]
        change = jnp.swapaxes(change @ self._to_coefficients(point), 1, 2)
        return jnp.where(usable, change, _spoilt(changes))

    @inlined()
    def backward(self, weights: Array) -> list[Array]:
        """The transpose of `forward`."""
        usable, (point, at, inputs) = self.found.setting.usable, self._prepared(reversible=True)
        of_y = jnp.swapaxes(jnp.where(usable, weights, 0), 1, 2) @ self._to_coefficients(point).T
        load = -of_y, jnp.zeros_like(point.values[1])
        adjoint = solve_linearised(self.context, self.plan, point, load, transposed=True)
        results = jax.vjp(at, inputs)[1](adjoint)[0]
        return [jnp.where(usable, x, _spoilt([weights])).astype(x.dtype) for x in results]

    def _prepared(
        self, reversible: bool
    ) -> tuple[Point, Callable[[list[Array]], Values], list[Array]]:
        """The solution, the residual as a function of the moving leaves, and their values."""
        parameters, again = self.parameters, self.context.differentiated
        if again:
            parameters = jax.tree.map(self._cut_off, parameters)
        point = point_of(parameters, self.plan, self.found, self.moving)
        leaves, structure = jax.tree.flatten(parameters)

        def at(values: list[Array]) -> Values:
            moved = jax.tree.unflatten(structure, substitute(leaves, self.moving, values))
            return residual(
                self.plan, reversible or again, point._replace(parameters=moved), point.values
            )

        return point, at, [leaves[i] for i in self.moving]

    def _cut_off(self, x: Array) -> Array:
        """Keeps the NaN of a failed member from a higher derivative of what it shares."""
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return x
        return jnp.where(self.found.setting.usable, x, lax.stop_gradient(x))

    def _to_coefficients(self, point: Point) -> np.ndarray:
        return point.system(self.plan).method.main.to_coefficients


def _spoilt(changes: list[Array]) -> Array:
    """NaN for a failed member that is asked for a derivative, and zero for one that is masked.

    A mask sends back zero, or NaN from zero times NaN.
    """
    asked = [jnp.any(jnp.isfinite(x) & (x != 0)) for x in changes]
    return jnp.where(functools.reduce(jnp.logical_or, asked), jnp.nan, 0.0)
