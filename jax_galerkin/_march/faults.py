"""Naming the first thing that went wrong on an element."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.reductions import Largest, all_of, most, reduced
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._equation.products import by_component
from .._equation.status import Check, Fault, Status, fault, first_failed, first_fault, no_fault
from .._history.past import Past
from .._index.structure import determinant_dips, nonfinite, opposite, structure_changes
from .._step.newton import Solved

_HUGE = 0.8  # a product may overflow once a value exceeds the largest float to this power
# Values above this share of the largest float count as overflow, since their sums would be
# infinite.
_CEILING = 1e-4
# A determinant that touches zero between two nodes dips below this share of its largest value on
# the element. On an adaptive mesh such an element is narrowed. On a given mesh it is a failure, so
# the dip must be deeper.
_DIP_CHOSEN, _DIP_GIVEN = 0.15, 1e-3


class Determinant(NamedTuple):
    """That of the Jacobian of an implicit nonlinear equation, at the end of an element."""

    phase: Array  # its sign, or zero if that is unknown
    logarithm: Array  # of its size


def broken_data(
    system: Discretisation,
    element: Element,
    own_integrals: list[Array],
    past: Past,
    solved: Solved,
    earlier_g: Array,
) -> Fault:
    """`earlier_g` is the largest size of g on the earlier elements."""
    equation, t, pointwise = system.equation, element.t, solved.pointwise
    count, largest = system.order + 1, float(np.finfo(equation.real).max)
    # Every term of the quadrature enters each integral, so one column shows them all.
    recent = jnp.concatenate([x[:count, ..., 0] for x in own_integrals], axis=-1)
    integrals = by_component(equation.runs, recent, 1) + past.of_g[:count, :, None]
    # An infinite integral over values that were already huge is no fault of the kernel.
    moderate = ~(most(earlier_g) > largest**_HUGE)
    if equation.local is None:
        kernel = nonfinite(pointwise.reduced(integrals))
        if pointwise.rounds is not None:
            kernel |= nonfinite(pointwise.rounds[-1].rows.matrix)
        rhs = nonfinite(pointwise.forcing) | nonfinite(pointwise.load)
        checks = [] if equation.explicit else [Check(Status.NONFINITE_A, nonfinite(pointwise.A), t)]
        checks += [Check(Status.NONFINITE_KERNEL, kernel & moderate, t)]
        checks += [Check(Status.NONFINITE_RHS, rhs, t)]
    else:
        checks = [Check(Status.NONFINITE_KERNEL, nonfinite(integrals[0]) & moderate, t)]
    if not equation.linear:
        checks += [Check(Status.NONFINITE_FUNCTION, nonfinite(pointwise.residual) & moderate, t)]
    lost = ~jnp.asarray(solved.converged)
    heights = reduced(*(Largest(jnp.abs(x)) for x in solved.values))
    too_large = ~all_of(jnp.stack(heights) < _CEILING * largest)
    return first_fault(
        first_failed(checks),
        fault(Status.NO_CONVERGENCE, lost & moderate, t[0]),
        fault(Status.SINGULAR_SYSTEM, solved.jacobian.singular & moderate, t[0]),
        fault(Status.OVERFLOW, too_large | lost, t[0]),
    )


def broken_structure(
    system: Discretisation, element: Element, solved: Solved, ranks: Array, phase: Array | None
) -> Fault:
    """Every node must have the generic `ranks`, and the determinant must keep its `phase`."""
    t, rounds = system.method.each((element.t, solved.pointwise.rounds))[-1]
    if rounds is None:
        return no_fault(element.first)
    failure = first_failed(structure_changes(rounds, ranks, t))
    if system.equation.linear:
        return failure
    # With a singular kernel, a constraint's y may be a power of t - t0, and its Jacobian zero.
    exempt = system.equation.singular & (ranks[0] < system.equation.size) & (element.start == 0)
    dips = determinant_dips(rounds, _DIP_GIVEN if system.mesh_is_given else _DIP_CHOSEN) & ~exempt
    turned = False if phase is None else opposite(phase, rounds[-1].elimination.determinant[0])
    failure = first_fault(failure, fault(Status.SINGULAR_JACOBIAN, dips | turned, element.first))
    return failure.renamed(Status.SINGULAR_JACOBIAN, failure.present)
