"""The equations of one element, given its past: their residual, and their Jacobian."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.pointwise import Pointwise, linearise_pointwise, residual_at
from .._equation.products import weighted
from .._history.past import Past
from .._linear.kinds import kind_of_jacobian
from .._linear.operator import Jacobian


class Linearised(NamedTuple):
    """The equations of an element, to first order about some y."""

    pointwise: Pointwise  # at the test nodes of all schemes
    jacobian: Jacobian


class Equations(NamedTuple):
    """Values of y lie at the nodes of all schemes."""

    system: Discretisation
    element: Element
    past: Past
    own_integrals: list[Array]  # for each scheme, (order + 1, *kernel, tests, n)
    fixed: Any  # the part of the Jacobian that is the same at every y

    @staticmethod
    def of(
        system: Discretisation, element: Element, own_integrals: list[Array], past: Past
    ) -> "Equations":
        needed = [x[: system.order + 1] for x in own_integrals]
        fixed = kind_of_jacobian(system.equation).fixed_part(system, element, own_integrals)
        return Equations(system, element, past, needed, fixed)

    def linearised(self, y: Array | None, known: Jacobian | None = None) -> Linearised:
        """To first order about y, or about zero for None. A `known` Jacobian is not made again."""
        system, t, kind = self.system, self.element.t, kind_of_jacobian(self.system.equation)
        g, slopes = (None, None) if y is None else kind.sampled(system.equation, t, y)
        first, later = self._integrals(g)
        pointwise = linearise_pointwise(system, t, y, first)
        pointwise = pointwise._replace(residual=pointwise.residual + later)
        return Linearised(pointwise, known or kind.of(system, self.fixed, t, y, slopes, pointwise))

    def residual(self, y: Array) -> Array:
        """`linearised(y).pointwise.residual`, without the work for a Jacobian."""
        first, later = self._integrals(self.system.equation.sample_integrand(self.element.t, y))
        return residual_at(self.system, self.element.t, y, first) + later

    def _integrals(self, g: Array | None) -> tuple[Array, Array | int]:
        """The integrals at the test nodes, less a part that is to be added to the residual last."""
        system, past, method = self.system, self.past, self.system.method
        before = past.of_g[: system.order + 1]
        recent = jnp.zeros_like(before)
        if g is not None:
            pairs = zip(self.own_integrals, method.each(g), strict=True)
            recent = jnp.concatenate([integrate(system, *pair) for pair in pairs], axis=-1)
        if past.low is None or not system.equation.explicit:
            return before + recent, 0
        # In a trough the past nearly cancels f. The small terms keep their digits only if they are
        # added after that cancellation.
        main, auditor = past.low[0, :, None], past.low[-1, :, None]
        is_main = np.arange(len(method.test_nodes)) < method.main.tests
        return before, recent[0] + jnp.where(is_main, main, auditor)


def integrate(system: Discretisation, own_integrals: Array, integrand: Array) -> Array:
    """An element's own integrals, (layers, *kernel, tests, n), applied to values of g, (m, n)."""
    return weighted(system.equation, own_integrals, integrand[None])[:, :, 0]
