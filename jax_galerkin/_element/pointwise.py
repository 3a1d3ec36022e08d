"""The equation at the test nodes of an element, once its integrals there are known."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.small_matrices import product, total
from .._index.nonlinear import linearise, reduced_residual
from .._index.reduction import Round, combine, reduce, second_kind_weights
from .discretisation import Discretisation


class Pointwise(NamedTuple):
    """To first order about some y, the equation that is solved: lead y + Σ weights_j I_j = load.

    I_j is the integral of the kernel's j-th derivative. As given, it is A y + I_0 = forcing.
    """

    A: Array  # (r, r, tests), or (r, r, 1) for a constant
    lead: Array | None  # None for the identity
    weights: list[Array] | None  # None to take I_0 as it stands
    rounds: list[Round] | None
    forcing: Array  # (r, tests)
    load: Array
    load_size: Array  # the size of the terms that make up the load
    residual: Array  # the left side less the load, at that y

    def reduced(self, samples: list[Array] | Array) -> Array:
        """Combine samples of a function and its derivatives, each (r, c, tests, ...)."""
        return _combined(self.weights, samples)

    def reduced_size(self, sizes: list[Array] | Array) -> Array:
        return _combined(self.weights and [jnp.abs(weight) for weight in self.weights], sizes)

    def effect_on_solution(self, errors: Array) -> Array:
        """The effect on y, (r, c), of errors (order + 1, r, c, 1) in F and its derivatives."""
        effect = self.reduced_size(errors)
        if self.lead is not None and self.rounds is not None:
            effect = product(jnp.abs(self.rounds[-1].elimination.inverse), effect)
        return effect.max(axis=-1)


def linearise_pointwise(
    system: Discretisation, t: Array, y: Array | None, integrals: Array
) -> Pointwise:
    """`integrals` is (order + 1, r, tests). For y = None, the unknown is zero."""
    if system.equation.local is None:
        return _affine(system, t, y, integrals)
    assert y is not None
    equation, indirect = system.equation, system.method.indirect
    at = functools.partial(linearise, equation, system.scales, t, y)
    reduced = at(list(integrals))
    A, (lead, weights, *_) = reduced.rounds[0].rows.matrix, reduced.rounds[-1].rows
    # The direct method solves the equation as it stands, but its Jacobian is the reduced one.
    rounds = reduced.rounds if indirect else at([integrals[0]] * (equation.rounds + 1)).rounds
    forcing = total(A * y, 1) + integrals[0] - reduced.residuals[0]
    columns = integrals[:, :, None]
    load = total(lead * y, 1) + _combined(weights, columns)[:, 0] - reduced.residuals[-1]
    size = jnp.abs(load) + _combined([jnp.abs(w) for w in weights], jnp.abs(columns))[:, 0]
    return Pointwise(
        A=A,
        lead=lead,
        weights=weights or None,
        rounds=rounds,
        forcing=forcing,
        load=load,
        load_size=size,
        residual=reduced.residuals[-1],
    )


def residual_at(system: Discretisation, t: Array, y: Array, integrals: Array) -> Array:
    """`pointwise(...).residual`, without the work for a Jacobian."""
    if system.equation.local is None:
        return _affine(system, t, y, integrals).residual
    return reduced_residual(system.equation, system.scales, t, y, list(integrals))


def _affine(system: Discretisation, t: Array, y: Array | None, integrals: Array) -> Pointwise:
    """For F = A y - f."""
    equation, method = system.equation, system.method
    A, rounds, weights = equation.sample_A(t), None, None
    if not equation.explicit and (method.indirect or method.audited):
        rounds = reduce(equation, system.scales, t)
        weights = second_kind_weights(rounds) if method.indirect else None
    lead = None if system.second_kind else A
    f = jnp.stack(equation.sample_rhs(t, system.order))[:, :, None]
    load = _combined(weights, f)[:, 0]
    size = _combined(weights and [jnp.abs(weight) for weight in weights], jnp.abs(f))[:, 0]
    remainder = _combined(weights, integrals[:, :, None])[:, 0] - load
    if y is not None:
        remainder += y if lead is None else total(lead * y, 1)
    return Pointwise(
        A=A,
        lead=lead,
        weights=weights,
        rounds=rounds,
        forcing=f[0, :, 0],
        load=load,
        load_size=size,
        residual=remainder,
    )


def _combined(weights: list[Array] | None, samples: list[Array] | Array) -> Array:
    return combine(weights, list(samples)) if weights else samples[0]
