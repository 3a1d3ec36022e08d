"""The equations of one element, given its past: their residual, and their Jacobian."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.pointwise import Pointwise, linearise_pointwise, residual_at
from .._equation.products import weighted
from .._galerkin.assembly import tested
from .._history.past import Past
from .._index.nonlinear import integrand_and_jacobian
from .._linear.dense import Dense, dense_operator
from .._linear.matrix_free import Blend, MatrixFree
from .._linear.operator import Operator


class Linearised(NamedTuple):
    """The equations of an element, to first order about some y."""

    pointwise: Pointwise  # at the test nodes of all schemes
    jacobian: list[Dense] | MatrixFree  # one for each scheme, or one for them all

    @property
    def operators(self) -> list[Operator]:
        """One for each scheme."""
        return [*(self.jacobian if isinstance(self.jacobian, list) else self.jacobian.each())]

    @property
    def matrices(self) -> list[Dense]:
        """`operators` for a system that is known not to be large."""
        assert isinstance(self.jacobian, list)
        return self.jacobian

    def step(self, system: Discretisation, residual: Array) -> list[Array]:
        """Each scheme's change in y that removes a residual."""
        method = system.method
        if isinstance(self.jacobian, MatrixFree):
            return method.each(self.jacobian.newton_step(residual))
        parts = zip(method.schemes, self.jacobian, method.each(residual), strict=True)
        return [operator.solve(-tested(scheme, x)[None])[0] for scheme, operator, x in parts]


class Solved(NamedTuple):
    """Each list has an entry for each scheme."""

    values: list[Array]  # (r, n)
    integrands: list[Array]  # (m, n)
    operators: list[Operator]
    pointwise: Pointwise
    converged: Array | bool = True
    leftover: Array | None = None  # (r,): the error at which Newton's method stalled, or zero


def linearised(
    system: Discretisation,
    element: Element,
    own_integrals: list[Array],
    past: Past,
    y: Array | None,
    known: list[Dense] | Blend | None = None,
) -> Linearised:
    """The equations to first order about y at all nodes, or about zero for None.

    What is `known` is not made again: the operators of a linear equation, or a large one's blend.
    """
    equation, method, count = system.equation, system.method, system.order + 1
    g, slopes = None, None
    if y is not None and equation.large:
        g = equation.sample_integrand(element.t, y)
    elif y is not None:
        g, slopes = integrand_and_jacobian(equation, element.t, y)
    first, later = _integrals(system, own_integrals, past, g)
    pointwise = linearise_pointwise(system, element.t, y, first)
    pointwise = pointwise._replace(residual=pointwise.residual + later)
    if isinstance(known, list):
        return Linearised(pointwise, known)
    if y is not None and equation.large:
        blend = known or Blend.of(system, element, own_integrals)
        return Linearised(pointwise, MatrixFree.at(system, blend, element.t, y, pointwise.residual))
    parts = zip(method.schemes, own_integrals, method.each((pointwise, slopes)), strict=True)
    operators = [
        dense_operator(system, scheme, here, integrals[:count], slopes_part)
        for scheme, integrals, (here, slopes_part) in parts
    ]
    return Linearised(pointwise, operators)


def residual_of(
    system: Discretisation, element: Element, own_integrals: list[Array], past: Past, y: Array
) -> Array:
    """`linearised(...).local.residual`, without the work for a Jacobian."""
    g = system.equation.sample_integrand(element.t, y)
    first, later = _integrals(system, own_integrals, past, g)
    return residual_at(system, element.t, y, first) + later


def integrate(system: Discretisation, own_integrals: Array, integrand: Array) -> Array:
    """An element's own integrals, (layers, *kernel, tests, n), applied to values of g, (m, n)."""
    return weighted(system.equation, own_integrals, integrand[None])[:, :, 0]


def _integrals(
    system: Discretisation, own_integrals: list[Array], past: Past, g: Array | None
) -> tuple[Array, Array | int]:
    """The integrals at the test nodes, less a part that is to be added to the residual last."""
    method, count = system.method, system.order + 1
    before = past.of_g[:count]
    recent = jnp.zeros_like(before)
    if g is not None:
        parts = zip(own_integrals, method.each(g), strict=True)
        recent = jnp.concatenate([integrate(system, x[:count], part) for x, part in parts], -1)
    if past.low is None or not system.equation.explicit:
        return before + recent, 0
    # In a trough the past nearly cancels f. The small terms keep their digits only if they are
    # added after that cancellation.
    main, auditor = past.low[0, :, None], past.low[-1, :, None]
    is_main = np.arange(len(method.test_nodes)) < method.main.tests
    return before, recent[0] + jnp.where(is_main, main, auditor)
