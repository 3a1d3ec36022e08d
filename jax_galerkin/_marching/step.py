"""The equations of one element, given its past: their residual, and their Jacobian."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._equation.products import weighted
from .._galerkin.assembly import tested
from .._index.nonlinear import integrand_and_jacobian
from .dense import Dense, dense_operator
from .element import Discretisation, Element
from .history import Past
from .matrix_free import Blend, MatrixFree
from .pointwise import Pointwise, pointwise, residual_at

Operator = Dense | MatrixFree


class Linearised(NamedTuple):
    """The equations of an element, to first order about some y."""

    local: Pointwise  # on the shared axis of test nodes
    jacobian: list[Dense] | MatrixFree  # one for each scheme, or one for them all

    @property
    def operators(self) -> list[Operator]:
        """One for each scheme."""
        return [*(self.jacobian if isinstance(self.jacobian, list) else self.jacobian.each())]

    @property
    def matrices(self) -> list[Dense]:
        """The same, where the system is known not to be large."""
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
    local: Pointwise
    converged: Array | bool = True
    leftover: Array | None = None  # (r,): the error at which Newton's method stalled, or zero


def linearised(
    system: Discretisation,
    element: Element,
    own: list[Array],
    past: Past,
    y: Array | None,
    known: list[Dense] | Blend | None = None,
) -> Linearised:
    """About y at all nodes, or about zero for None. `own` holds the element's own integrals.

    What is `known` is not made again: the operators of a linear equation, or a large one's blend.
    """
    equation, method, count = system.equation, system.method, system.order + 1
    g, slopes = None, None
    if y is not None and equation.large:
        g = equation.sample_integrand(element.t, y)
    elif y is not None:
        g, slopes = integrand_and_jacobian(equation, element.t, y)
    first, later = _integrals(system, own, past, g)
    local = pointwise(system, element.t, y, first)
    local = local._replace(residual=local.residual + later)
    if isinstance(known, list):
        return Linearised(local, known)
    if y is not None and equation.large:
        blend = known or Blend.of(system, own)
        return Linearised(local, MatrixFree.at(system, blend, element.t, y))
    parts = zip(method.schemes, own, method.each((local, slopes)), strict=True)
    operators = [
        dense_operator(system, scheme, here, integrals[:count], slopes_part)
        for scheme, integrals, (here, slopes_part) in parts
    ]
    return Linearised(local, operators)


def residual_of(
    system: Discretisation, element: Element, own: list[Array], past: Past, y: Array
) -> Array:
    """`linearised(...).local.residual`, without the work for a Jacobian."""
    g = system.equation.sample_integrand(element.t, y)
    first, later = _integrals(system, own, past, g)
    return residual_at(system, element.t, y, first) + later


def integrate(system: Discretisation, own: Array, integrand: Array) -> Array:
    """An element's own integrals, (layers, *kernel, tests, n), applied to values of g, (m, n)."""
    return weighted(system.equation, own, integrand[None])[:, :, 0]


def _integrals(
    system: Discretisation, own: list[Array], past: Past, g: Array | None
) -> tuple[Array, Array | int]:
    """The integrals at the test nodes, less a part that is to be added to the residual last."""
    method, count = system.method, system.order + 1
    before = jnp.concatenate([x[:count, :, 0] for x in past.values], axis=-1)
    recent = jnp.zeros_like(before)
    if g is not None:
        parts = zip(own, method.each(g), strict=True)
        recent = jnp.concatenate([integrate(system, x[:count], part) for x, part in parts], -1)
    if past.low is None or not system.equation.explicit:
        return before + recent, 0
    # In a trough the past cancels against f. The small terms keep their digits if they come after.
    main, auditor = past.low[0, :, None], past.low[-1, :, None]
    is_main = np.arange(len(method.test_nodes)) < method.main.tests
    return before, recent[0] + jnp.where(is_main, main, auditor)
