"""The equations of one element, given its past: their residual, and their Jacobian."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.pointwise import Pointwise, linearise_pointwise, residual_at
from .._equation.products import weighted
from .._history.past import Past
from .._linear.dense import Dense, Matrices
from .._linear.kinds import kind_of_jacobian
from .._linear.operator import Jacobian, Operator


class Linearised(NamedTuple):
    """The equations of an element, to first order about some y."""

    pointwise: Pointwise  # at the test nodes of all schemes
    jacobian: Jacobian

    @property
    def matrices(self) -> list[Dense]:
        """The operators of a system that is known not to be large."""
        assert isinstance(self.jacobian, Matrices)
        return self.jacobian.operators


class Solved(NamedTuple):
    """Each list has an entry for each scheme."""

    values: list[Array]  # (r, n)
    integrands: list[Array]  # (m, n)
    operators: Sequence[Operator]
    pointwise: Pointwise
    converged: Array | bool = True
    leftover: Array | None = None  # (r,): the error at which Newton's method stalled, or zero


def linearised(
    system: Discretisation,
    element: Element,
    own_integrals: list[Array],
    past: Past,
    y: Array | None,
    known: Jacobian | None = None,
    fixed: Any = None,
) -> Linearised:
    """The equations to first order about y at all nodes, or about zero for None.

    Neither a `known` Jacobian is made again, nor its `fixed` part.
    """
    kind = kind_of_jacobian(system.equation)
    g, slopes = (None, None) if y is None else kind.sampled(system.equation, element.t, y)
    first, later = _integrals(system, own_integrals, past, g)
    pointwise = linearise_pointwise(system, element.t, y, first)
    pointwise = pointwise._replace(residual=pointwise.residual + later)
    if known is not None:
        return Linearised(pointwise, known)
    fixed = fixed or kind.fixed_part(system, element, own_integrals)
    return Linearised(pointwise, kind.of(system, fixed, element.t, y, slopes, pointwise))


def residual_of(
    system: Discretisation, element: Element, own_integrals: list[Array], past: Past, y: Array
) -> Array:
    """`linearised(...).pointwise.residual`, without the work for a Jacobian."""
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
