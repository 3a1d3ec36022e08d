"""Index reduction of a linear equation: a map from equations to equations, at any set of times.

With W A = 0, one round replaces the rows that W selects by W times the derivative of the equation:

    A₁ = W (A' + k(t, t)),    k₁ = W ∂k/∂t,    f₁ = W f'.

After any number of rounds the kernel is Σ C_j(t) ∂ʲk/∂tʲ and the right-hand side is Σ C_j(t) f⁽ʲ⁾.
A reduced equation is therefore its matrix and its weights C_j. They depend on t alone, so the
integrals are those of k's own derivatives, and a convolution stays a convolution.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.fusion import stored
from .._backend.small_matrices import identity, product
from .._backend.tracing import Closure
from .._equation.equation import Equation
from .elimination import Elimination, eliminate


class Scales(NamedTuple):
    """Typical magnitudes, against which noise in the user's own functions is judged."""

    A: Array  # (r, r)
    kernel: Array  # (r, m)
    units: Array  # (r,): the size of each unknown that balances the coefficients
    integrand_units: Array  # (m,): the size of g that goes with them
    replaced: Array  # (r,): the rows of a nonlinear equation that are best differentiated


class Rows(NamedTuple):
    """A reduced equation at P times. Each array is (r, r, P), or (r, r, 1) if it is constant."""

    matrix: Array
    weights: list[Array]
    matrix_size: Array
    weight_sizes: list[Array]


class Round(NamedTuple):
    rows: Rows
    elimination: Elimination  # of `rows.matrix`


def reduce(equation: Equation, scales: Scales, t: Array) -> list[Round]:
    """The equation as it stands, and after each round."""
    rows, rounds = _reduced(equation, scales, t, equation.rounds)
    return [*rounds, _round(rows, scales)]


def second_kind_weights(rounds: list[Round]) -> list[Array]:
    """The weights that turn the equation into y + ∫ k y = f."""
    inverse = rounds[-1].elimination.inverse
    return [stored(product(inverse, weight)) for weight in rounds[-1].rows.weights]


def combine(
    weights: Sequence[Array], samples: Sequence[Array], in_newton_loop: bool = False
) -> Array:
    """Σ C_j x_j, for samples of shape (r, c, P, ...). NaN in a row that is not used is no fault."""

    def term(weight: Array, sample: Array) -> Array:
        weight = weight.reshape(weight.shape + (1,) * (sample.ndim - weight.ndim))
        return product(weight, sample, spare_zeros=True, in_newton_loop=in_newton_loop)

    return functools.reduce(jnp.add, map(term, weights, samples))


def finite_size(x: Array) -> Array:
    magnitude = jnp.abs(lax.stop_gradient(x))
    return jnp.where(magnitude < jnp.inf, magnitude, 0)


def _round(rows: Rows, scales: Scales) -> Round:
    return Round(rows, eliminate(rows.matrix, rows.matrix_size, scales.units))


def _reduced(equation: Equation, scales: Scales, t: Array, count: int) -> tuple[Rows, list[Round]]:
    if count == 0:
        A = stored(equation.sample_A(t))
        size = finite_size(A) + scales.A[..., None]
        return Rows(
            matrix=A, weights=[identity(A)], matrix_size=size, weight_sizes=[identity(size)]
        ), []

    rows, slopes, earlier = jax.jvp(
        lambda t: _reduced(equation, scales, t, count - 1), (t,), (jnp.ones_like(t),), has_aux=True
    )
    latest = _round(rows, scales)
    W, W_size = latest.elimination.projector, latest.elimination.projector_size
    spare = latest.elimination.spare_rows[:, None]
    rate = 1 / lax.stop_gradient(equation.length)

    diagonal = equation.sample_diagonal(t, count - 1)
    floors = [scales.kernel[..., None] * rate**j for j in range(count)]
    sizes = [finite_size(k) + floor for k, floor in zip(diagonal, floors, strict=True)]
    slope, slope_size = diagonal[0], sizes[0]
    if count > 1:
        slope = stored(combine(rows.weights, diagonal))
        slope_size = stored(functools.reduce(jnp.add, map(product, rows.weight_sizes, sizes)))
    # With a singular kernel, A' is negligible beside the singular term, so it is left out.
    if not equation.singular and (count > 1 or isinstance(equation.A, Closure)):
        slope += slopes.matrix
        slope_size += finite_size(slopes.matrix) + rate * rows.matrix_size

    def replace(W: Array, old: list[Array], slopes_of_old: list[Array]) -> list[Array]:
        """Weights after the round: (Σ C_j f⁽ʲ⁾)' = Σ (C_j' + C_(j-1)) f⁽ʲ⁾."""
        zero = jnp.zeros_like(old[0])
        parts = zip([*old, zero], [*slopes_of_old, zero], [zero, *old], strict=True)
        new = [jnp.where(spare, product(W, slope + lower), kept) for kept, slope, lower in parts]
        return list(stored(jnp.stack(new))) if count > 1 else [jnp.where(spare, 0, old[0]), W]

    pairs = zip(slopes.weights, rows.weight_sizes, strict=True)
    slope_sizes = [
        finite_size(weight_slope) + (count > 1) * rate * size for weight_slope, size in pairs
    ]
    reduced = Rows(
        matrix=stored(jnp.where(spare, combine([W], [slope]), rows.matrix)),
        weights=replace(W, rows.weights, slopes.weights),
        matrix_size=stored(jnp.where(spare, product(W_size, slope_size), rows.matrix_size)),
        weight_sizes=replace(W_size, rows.weight_sizes, slope_sizes),
    )
    return reduced, [*earlier, latest]
