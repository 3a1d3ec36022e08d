"""How the solution responds to small changes of its equations, solved with the auditor's factors.

Each response goes into the history like g itself, so it grows or fades as the equation dictates.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import Count
from .._element.discretisation import Discretisation
from .._element.pointwise import residual_at
from .._equation.equation import Equation
from .._step.equations import integrate
from .auditor import Auditor
from .defect import Defect
from .rounding import changing_level

# A kink causes this many times more error in a block than on the element where it was measured.
_WIDER_BLOCKS = 3
_CROWDING = 4  # an error in g is shaped like (1 - x)**this, because that of a kink lies in one spot


class Response(NamedTuple):
    """To the defects of all elements so far, at the nodes."""

    to_rounding: Array  # (2, r, n)
    to_own_rounding: Array  # (r, n): to that of this element alone
    to_the_rest: Array | None  # (r, n), unless the equation is one that does not carry it on
    rounding_in_g: Array  # (2, m, n)
    the_rest_in_g: Array | None  # (m, n)


def response_to(system: Discretisation, index: Count, auditor: Auditor, defect: Defect) -> Response:
    """One solve, with a column for each part of the `defect` that is reported apart."""
    operator, count, pointwise = auditor.operator, system.order + 1, auditor.pointwise
    earlier = jnp.swapaxes(pointwise.reduced(auditor.past.rounding[:count]), 0, 1)
    loads, in_g = [defect.rounding[:1], defect.rounding - earlier], None
    if system.follows_shared_errors:
        assert auditor.past.shared_error is not None
        # The error of the blocks of the past is in that column already, from `sweep._with_omitted`.
        in_g = _error_in_g(system, auditor, defect)
        integrals = integrate(system, auditor.own_integrals[:count], in_g)
        integrals += auditor.past.shared_error[:count]
        # That from a kink in s changes whenever the past is cut into other blocks.
        rows = defect.in_integrals + _WIDER_BLOCKS * defect.in_blocks * changing_level(
            system, index
        )
        integrals += (np.arange(count) == 0)[:, None, None] * rows[None, :, None]
        loads.append(-pointwise.reduced(integrals[:, :, None])[None, :, 0])
    changes = operator.solve(jnp.concatenate(loads), rough=True)
    own, carried = changes[0], changes[1:]
    of_g = operator.integrand_change(carried)
    if in_g is None:
        return Response(carried, own, None, of_g, None)
    return Response(carried[:-1], own, carried[-1], of_g[:-1], in_g + of_g[-1])


def _error_in_g(system: Discretisation, auditor: Auditor, defect: Defect) -> Array:
    """(m, n): an error at the nodes that has the means which the defect states."""
    scheme, g = system.method.auditor, auditor.g
    crowded = scheme.cast((1 + _CROWDING) * (1 - scheme.nodes) ** _CROWDING)
    first_node = scheme.cast((np.arange(scheme.n) == 0) / scheme.to_coefficients[0, 0])
    sizes = defect.in_g[:, None] * crowded + jnp.asarray(defect.in_early_g)[..., None] * first_node
    missed = 0 if system.pieces is None else system.pieces.missed
    return auditor.operator.generic_signs(scheme, g) * sizes + missed * g.values


def to_earlier_errors(system: Discretisation, auditor: Auditor) -> Array:
    """The change of y that the errors of earlier elements cause, under local control."""
    assert auditor.past.earlier_errors is not None
    integrals = auditor.past.earlier_errors[: system.order + 1]
    load = -auditor.pointwise.reduced(integrals[:, :, None])[:, 0]
    return auditor.operator.solve(load[None])[0]


def to_probe(system: Discretisation, auditor: Auditor) -> tuple[Array, Array]:
    """The changes of y and of g along the probe."""
    probe, count, t, y = system.probe, system.order + 1, auditor.t, auditor.y.values
    assert probe is not None and auditor.past.tangent is not None
    direct = system.with_probe(lambda equation: equation.sample_integrand(t, y))[1]
    of_g = integrate(system, auditor.own_integrals, auditor.g.values) + auditor.past.g
    integrals, changes = jnp.split(of_g, 2)
    changes += integrate(system, auditor.own_integrals[:count], direct)
    changes += auditor.past.tangent[:count]

    def moved(equation: Equation, x: Array) -> Array:
        return residual_at(system._replace(equation=equation), t, y, integrals + x * changes)

    load = -probe.change(moved)[1]
    change = auditor.operator.vetted(auditor.operator.solve(load[None])[0])
    return change, direct + auditor.operator.integrand_change(change)
