"""Index reduction of a nonlinear equation.

Write I_j for the integral of ∂ʲk/∂tʲ g. The equation is R(t, y, I) = F(t, y) + I_0 = 0, and

    I_j' = ∂ʲk/∂tʲ(t, t) g(t, y) + I_(j+1).

With W ∂R/∂y = 0, y' drops out of W R'. So one round replaces the rows that W selects by

    W (∂R/∂t + Σ ∂R/∂I_j I_j'),

which is again a function of (t, y, I). Rounds repeat until ∂R/∂y is invertible.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.small_matrices import largest, product, total
from .._backend.tracing import substitute
from .._equation.equation import Equation, finite
from .elimination import eliminate
from .reduction import Round, Rows, Scales, combine, finite_size

# A row that was chosen for replacement has its priority as a pivot multiplied by this, so that the
# choice stays the same unless it becomes very poor. The replaced rows hold only to the error of the
# solve. If the choice changed from one time or one iterate to the next, the solution would jump by
# that error, and Newton's method could not settle.
_LOW_PRIORITY = 1e-3


class Linearisation(NamedTuple):
    """A reduced equation and its Jacobians at P points."""

    residuals: list[Array]  # each (r, P): as the equation stands, and after each round
    slopes: list[Array]  # the time derivatives of all but the last, without the term in y'
    rounds: list[Round]  # the matrices are ∂R/∂y, and the last round's weights are ∂R/∂I_j


def reduced_residual(
    equation: Equation, scales: Scales, t: Array, y: Array, integrals: list[Array]
) -> Array:
    """R after one round for each integral beyond the first. Each of them is (r, P), like y."""
    return _reduced(equation, scales, t, y, integrals)[0][0]


def linearise(
    equation: Equation, scales: Scales, t: Array, y: Array, integrals: list[Array]
) -> Linearisation:
    """`reduced_residual`, with every round and the Jacobians."""
    r, reduced = len(y), functools.partial(_reduced, equation, scales, t)

    def along_y(direction: Array) -> Any:
        change = jnp.broadcast_to(direction[:, None], y.shape)
        return jax.jvp(lambda y: reduced(y, integrals), (y,), (change,), has_aux=True)

    def along_integral(j: int, direction: Array) -> Array:
        """One at a time, since only the middle ones reach an elimination, which is costly."""

        def moved(x: Array) -> Array:
            return reduced(y, substitute(integrals, [j], [x]))[0][0]

        return jax.jvp(moved, (integrals[j],), (jnp.broadcast_to(direction[:, None], y.shape),))[1]

    (residual, _), (matrix, parts), below = jax.vmap(along_y, 0, (None, 1, None))(
        jnp.eye(r, dtype=y.dtype)
    )
    last, weights = _round(equation, scales, matrix, parts, below), []
    # Without a round, ∂R/∂I_0 is the identity.
    if len(integrals) > 1:
        each = jax.vmap(along_integral, (None, 0), 1)
        weights = [each(j, jnp.eye(r, dtype=y.dtype)) for j in range(len(integrals))]
    last = last._replace(rows=last.rows._replace(weights=weights))
    return Linearisation([*below.residuals, residual], below.slopes, [*below.rounds, last])


def integrand_and_jacobian(equation: Equation, t: Array, y: Array) -> tuple[Array, Array]:
    """g, (m, P), and ∂g/∂y, (m, r, P)."""

    def along(direction: Array) -> tuple[Array, Array]:
        change = jnp.broadcast_to(direction[:, None], y.shape)
        return jax.jvp(functools.partial(equation.sample_integrand, t), (y,), (change,))

    g, jacobian = jax.vmap(along, 0, (None, 1))(jnp.eye(len(y), dtype=y.dtype))
    # An infinite slope, as that of √y at zero, must not stop the iteration from leaving the point.
    return g, finite(jacobian)


def _reduced(
    equation: Equation, scales: Scales, t: Array, y: Array, integrals: list[Array]
) -> tuple[tuple[Array, Array], Linearisation]:
    """R and the slope that its last round was made from; and the rounds below it."""
    if len(integrals) == 1:
        residual = equation.sample_local(t, y) + integrals[0]
        return (residual, jnp.zeros_like(y)), Linearisation([], [], [])

    r, g = len(y), equation.sample_integrand(t, y)
    diagonal = equation.sample_diagonal(t, len(integrals) - 2)
    # A row that is not differentiated may have a kernel that is infinite on the diagonal.
    rates = [
        total(finite(k) * g, 1) + finite(higher)
        for k, higher in zip(diagonal, integrals[1:], strict=True)
    ]

    def along(direction: Array) -> Any:
        """The first r directions are those of y, and the last is that of time."""
        # With a singular kernel, ∂F/∂t is negligible beside the singular term, so it is left out.
        clock = direction[r].real * (not equation.singular)
        changes = (
            jnp.broadcast_to(clock, t.shape),
            jnp.broadcast_to(direction[:r, None], y.shape),
            [direction[r] * rate for rate in rates],
        )
        function = functools.partial(_reduced, equation, scales)
        return jax.jvp(function, (t, y, integrals[:-1]), changes, has_aux=True)

    directions = jnp.eye(r + 1, dtype=y.dtype)
    (residual, _), (jacobian, parts), below = jax.vmap(along, 0, (None, 1, None))(directions)
    latest, slope = _round(equation, scales, jacobian[:, :r], parts[:, :r], below), jacobian[:, r]
    replacement = combine([latest.elimination.projector], [slope[:, None]], in_newton_loop=True)[
        :, 0
    ]
    so_far = Linearisation(
        [*below.residuals, residual], [*below.slopes, slope], [*below.rounds, latest]
    )
    reduced = jnp.where(latest.elimination.spare_rows, replacement, residual)
    return (reduced, slope), lax.stop_gradient(so_far)


def _round(
    equation: Equation, scales: Scales, matrix: Array, parts: Array, below: Linearisation
) -> Round:
    """Eliminate in ∂R/∂y. `parts` is the Jacobian of the slope that its new rows came from."""
    size, replaced = finite_size(matrix), scales.replaced[:, None]
    if below.rounds:
        rows, elimination = below.rounds[-1]
        terms = finite_size(parts) + rows.matrix_size / lax.stop_gradient(equation.length)
        size += product(elimination.projector_size, terms)
        replaced = elimination.spare_rows
    # A row that one unknown dominates stays a good pivot. One that mixes several may not.
    balanced = finite_size(matrix) * scales.units[:, None]
    whole = total(balanced, 1)
    priority = jnp.where(whole > 0, largest(balanced, 1) / whole, 1)
    priority = jnp.where(replaced, _LOW_PRIORITY * priority, priority)
    return Round(
        Rows(matrix=matrix, weights=[], matrix_size=size, weight_sizes=[]),
        eliminate(matrix, size, scales.units, priority),
    )
