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
from .._element.mesh import merged_jumps
from .._equation.equation import finite
from .._march.pipeline import Result
from .._plan.plan import Parameters, Plan
from .linearised import solve_linearised
from .probe import probe_of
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
        if (gaps := self._gaps_between_merged_edges()) is not None:
            usable &= jnp.all(jax.jvp(gaps, (inputs,), (changes,))[1] == 0)
        return self._nan_unless(usable, change, changes)

    @inlined()
    def backward(self, weights: Array) -> list[Array]:
        """The transpose of `forward`."""
        usable = self.result.setting.usable
        (point, residual_of, inputs) = self._prepared(reversible=True)
        of_y = jnp.swapaxes(jnp.where(usable, weights, 0), 1, 2) @ self._to_coefficients(point).T
        load = -of_y, jnp.zeros_like(point.values[1])
        adjoint = solve_linearised(self.context, self.plan, point, load, transposed=True)
        results = jax.vjp(residual_of, inputs)[1](adjoint)[0]
        sound = [usable] * len(results)
        if (gaps := self._gaps_between_merged_edges()) is not None:
            zeros, pullback = jax.vjp(gaps, inputs)
            generic = 2 + jnp.cos(jnp.arange(len(zeros), dtype=zeros.dtype))
            sound = [usable & (x == 0) for x in pullback(generic)[0]]
        pairs = zip(sound, results, strict=True)
        return [self._nan_unless(*pair, [weights]) for pair in pairs]

    def _gaps_between_merged_edges(self) -> Callable[[list[Array]], Array] | None:
        """As a function of the leaves at `argnums`. A leaf that opens one has no derivative.

        Two anchors at one time are one edge, which can follow only one of them.
        """
        parameters = lax.stop_gradient(self.parameters)
        if parameters.inputs.breakpoints is None and not parameters.equation().has_delays:
            return None
        leaves, structure = jax.tree.flatten(parameters)
        # In a constraint a jump never fades, and a second derivative feels a kink as a jump.
        all_matter = jnp.any(self.result.setting.used_rows[1:]) | self.context.differentiated

        def gaps(values: list[Array]) -> Array:
            moved = jax.tree.unflatten(structure, substitute(leaves, self.argnums, values))
            return merged_jumps(moved.equation(), moved.inputs.breakpoints, all_matter)

        return gaps

    def _nan_unless(self, sound: Array, derivative: Array, changes: list[Array]) -> Array:
        """NaN for a derivative that is not `sound`, or zero if the caller has masked it out.

        A mask shows as a cotangent of zero, or of NaN where that zero was multiplied by NaN. But so
        does a loss that is NaN, so that counts as a mask only among members that succeeded.
        """
        masked = self.result.setting.may_be_masked
        asked = [jnp.any((x != 0) & (jnp.isfinite(x) | ~masked)) for x in changes]
        filler = jnp.where(functools.reduce(jnp.logical_or, asked) & ~sound, jnp.nan, 0.0)
        if self.context.differentiated:  # a constant NaN would have a derivative of zero
            inexact = filter(_is_inexact, jax.tree.leaves(self.parameters))
            filler *= 1 + sum(finite(x - lax.stop_gradient(x)).real.sum() for x in inexact)
        return jnp.where(sound, derivative, filler).astype(derivative.dtype)

    def _prepared(
        self, reversible: bool
    ) -> tuple[LinearisationPoint, Callable[[list[Array]], Values], list[Array]]:
        """The solution, the residual as a function of the leaves at `argnums`, and their values."""
        parameters, second_derivative = self.parameters, self.context.differentiated
        if second_derivative:
            parameters = jax.tree.map(self._blocked_if_failed, parameters)
        probe = None
        if self.plan.has_tolerance:
            probe = probe_of(parameters, self.argnums, order=1 + second_derivative)
        point = point_of(parameters, self.plan, self.result, probe)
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
        if not _is_inexact(x):
            return x
        return jnp.where(self.result.setting.usable, x, lax.stop_gradient(x))

    def _to_coefficients(self, point: LinearisationPoint) -> np.ndarray:
        return point.system(self.plan).method.main.to_coefficients


def _is_inexact(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)
