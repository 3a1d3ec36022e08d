"""The auditor's part of a solved element, with the sizes against which its errors are measured."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.reductions import Largest, Total, reduced
from .._backend.small_matrices import magnitude, total
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.pointwise import Pointwise
from .._element.profile import Profile
from .._equation.products import weighted_entries
from .._history.columns import Carried
from .._history.past import Past
from .._linear.operator import Operator
from .._step.newton import Solved


class Sizes(NamedTuple):
    lead: Array  # (r, r): of A
    mass: Array  # of ∫ k over the element
    lasting_mass: Array  # the most that this will be at any later time
    terms: Array  # of the terms of the whole integral, which have the shape of the kernel
    rows: Array  # (r,): of all the terms in each row
    judged_rows: Array  # (r,): of those against which an error in the row is judged
    largest_g: Array  # (m,): so far, this element included


class Auditor(NamedTuple):
    t: Array
    y: Profile
    g: Profile
    operator: Operator
    pointwise: Pointwise
    own_integrals: Array  # (layers, *kernel, n, n)
    past: Carried  # each (layers, r, n)
    past_sizes: Array  # as in `Past`
    sizes: Sizes

    @staticmethod
    def of(
        system: Discretisation,
        element: Element,
        own_integrals: Array,
        past: Past,
        solved: Solved,
        earlier_g: Array,
    ) -> "Auditor":
        """`earlier_g` is the largest size of g on the earlier elements."""
        equation, scheme = system.equation, system.method.auditor
        t, pointwise = system.method.each((element.t, solved.pointwise))[1]
        y, operator = Profile.of(scheme, solved.values[1]), solved.jacobian.last(scheme)
        g = y if equation.linear else Profile.of(scheme, solved.integrands[1])
        assert past.sizes is not None
        own_terms = weighted_entries(equation, magnitude(own_integrals[:1]), magnitude(g.values))[0]
        lead, forcing, mass, terms = reduced(
            Largest(jnp.abs(pointwise.A)),
            Largest(jnp.abs(pointwise.forcing)),
            Total(jnp.abs(own_integrals[0, :, :, -1])),
            Largest(past.sizes[0] + own_terms),
        )
        terms = terms if past.summed is None else terms + past.summed
        outside_integral = effect_on_rows(operator.sensitivity(lead), y.height) + forcing
        # Under local control the past is left out. Its terms grow during a long run, and would
        # allow ever larger errors.
        judged = own_terms.max(axis=-1) if system.local_control and equation.explicit else terms
        sizes = Sizes(
            lead=lead,
            mass=mass,
            lasting_mass=mass * _later_growth(system, element),
            terms=terms,
            rows=outside_integral + total(terms, 1),
            judged_rows=outside_integral + total(judged, 1),
            largest_g=jnp.maximum(earlier_g, g.height),
        )
        return Auditor(
            t=t,
            y=y,
            g=g,
            operator=operator,
            pointwise=pointwise,
            own_integrals=own_integrals,
            past=Carried.of(system, past.values[1], axis=2),
            past_sizes=past.sizes,
            sizes=sizes,
        )


def effect_on_rows(sensitivity: Array | None, error: Array) -> Array:
    """What an error in y does to each row of the equation. In a large system the two are equal."""
    return error if sensitivity is None else total(sensitivity * error, 1)


def _later_growth(system: Discretisation, element: Element) -> Array | float:
    """The element's weight in the integral at t1, over its weight at its own end.

    For a fractional order above 1 the kernel grows with the lag, so this exceeds 1.
    """
    equation = system.equation
    if not equation.singular:
        return 1.0
    ahead = jnp.maximum((equation.length - element.start) / element.width, 1)
    return ahead ** -equation.alphas.min(axis=0)
