"""One step of a march: solve an element, audit it, and name the first thing that went wrong."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import Count
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._equation.products import by_component
from .._equation.status import Check, Fault, Status, fault, first_failed, first_fault
from .._error.audit import Audit, Inherited, audit
from .._history import lookups
from .._history.columns import Carried, Columns, only
from .._history.memory import Memory
from .._history.past import Past
from .._index.structure import nonfinite, opposite, structure_changes
from .._index.survey import Survey
from .._linear.operator import Jacobian
from .._step.equations import Solved
from .._step.newton import solve_element

_HUGE = 0.8  # a product may overflow once a value exceeds the largest float to this power
# Values above this share of the largest float count as overflow, since their sums would be
# infinite.
_CEILING = 1e-4
# A determinant that touches zero between two nodes dips below this share of its largest value on
# the element. On an adaptive mesh such an element is narrowed. On a given mesh it is a failure, so
# the dip must be deeper.
_DIP_CHOSEN, _DIP_GIVEN = 0.15, 1e-3


class Frontier(NamedTuple):
    """What one element hands on to the next."""

    guess: Array  # (r,): the last value of y
    largest_y: Array  # (r,), so far
    largest_g: Array  # (m,)
    kink_error: Array  # (r,): as in `Inherited`
    phase: Array  # the sign of the Jacobian's determinant, or zero if unknown
    log_determinant: Array

    def across(self, declared: Array) -> "Frontier":
        """At a declared edge, a determinant may change sign without passing through zero."""
        return self._replace(phase=jnp.where(declared, 0, self.phase))


class MarchStep(NamedTuple):
    coefficients: Array  # (r, n), for the unit interval
    stored: Array  # (columns, m, points): the `Columns` that the history keeps of this element
    frontier: Frontier
    fault: Fault
    audit: Audit | None


def first_frontier(system: Discretisation, survey: Survey) -> Frontier:
    equation = system.equation
    y, g = (jnp.zeros(size, equation.real) for size in (equation.size, equation.integrands))
    return Frontier(
        guess=survey.guess,
        largest_y=y,
        largest_g=g,
        kink_error=y,
        phase=jnp.zeros((), equation.dtype),
        log_determinant=y[0],
    )


def advance(
    system: Discretisation,
    element: Element,
    index: Count,
    own_integrals: list[Array],
    past: Past,
    frontier: Frontier,
    ranks: Array,
    *,
    memory: Memory | None,
    jacobian: Jacobian | None = None,
    guess: Array | None = None,
) -> MarchStep:
    """Solve and audit one element. Every node must have the generic `ranks` that the survey found.

    Only look-ups need the `memory`. Without a `guess`, Newton's method sets out from the last
    value, so that it stays on its branch.
    """
    guess = frontier.guess[:, None] if guess is None else guess
    method = system.method
    if system.equation.lookups is not None:
        guess = lookups.with_known_delays(system, element, past.of_g[0], guess)
    solved = solve_element(
        system,
        element,
        own_integrals=own_integrals,
        past=past,
        guess=guess,
        scale=frontier.largest_y,
        jacobian=jacobian,
    )
    y, g = solved.values[-1], solved.integrands[-1]
    following = frontier._replace(
        guess=(solved.values[0] if system.local_control else y)[:, -1],
        largest_y=jnp.maximum(frontier.largest_y, jnp.abs(y).max(axis=-1)),
        largest_g=jnp.maximum(frontier.largest_g, jnp.abs(g).max(axis=-1)),
    )
    if system.equation.local is not None and solved.pointwise.rounds is not None:
        last = solved.pointwise.rounds[-1].elimination
        following = following._replace(
            phase=jnp.sign(last.determinant[-1]), log_determinant=last.log_determinant[-1]
        )

    carried, report = None, None
    if method.audited:
        known = jnp.where(
            element.start == 0, system.unconstrained, ~jnp.asarray(element.declared.left)
        )
        left_value = jnp.where(known, frontier.guess, jnp.nan)
        misfit = None
        if system.equation.lookups is not None and memory is not None and system.scans:
            misfit = lookups.misfit(system, element, index, memory, y)
        so_far = Inherited(
            largest_g=following.largest_g,
            left_value=left_value,
            kink_error=frontier.kink_error,
            misfit=misfit,
        )
        carried, report = audit(
            system,
            element,
            index=index,
            own_integrals=own_integrals,
            past=past,
            solved=solved,
            so_far=so_far,
        )
        kink_error = jnp.maximum(frontier.kink_error, report.unseen.in_later_rows)
        following = following._replace(kink_error=kink_error)
    failure = first_fault(
        _broken_data(system, element, own_integrals, past, solved, frontier),
        _broken_structure(system, element, solved, frontier, ranks),
    )
    return MarchStep(
        coefficients=solved.values[0] @ method.main.to_coefficients,
        stored=_for_history(system, solved.integrands[0], carried).stacked(),
        frontier=following,
        fault=failure,
        audit=report,
    )


def _for_history(system: Discretisation, g: Array, carried: Carried | None) -> Columns:
    """The main solve's g and what the auditor carries, at the Gauss points."""
    method = system.method
    if not method.graded:
        return Columns(g[None])  # a single element is never read as a past
    main = g[None] @ method.main.to_points
    if carried is None:
        return Columns(main)
    columns = Columns(main, carried.stacked() @ method.auditor.to_points)
    columns = _restarted_from_main(system, columns) if system.local_control else columns
    return columns._replace(size=jnp.abs(columns.audited_g).astype(main.dtype))


def _restarted_from_main(system: Discretisation, columns: Columns) -> Columns:
    """Under local control the auditor goes on from the main solve's past, and not from its own.

    In chaos the two would part, and one mesh could not suit both. Their difference on this element
    becomes an error that is carried on to first order. It may grow for ever, so it is dropped
    before it overflows, which is long after the last digit has gone.
    """
    assert columns.carried is not None
    (g,), ceiling = columns.main, float(np.finfo(system.equation.real).max) ** 0.5
    stack = columns.carried + only(system, "earlier_errors", columns.audited_g - g)
    carried = Carried.of(system, jnp.where(jnp.abs(stack) < ceiling, stack, 0))
    return columns._replace(carried=carried._replace(g=g).stacked())


def _broken_data(
    system: Discretisation,
    element: Element,
    own_integrals: list[Array],
    past: Past,
    solved: Solved,
    frontier: Frontier,
) -> Fault:
    equation, t, pointwise = system.equation, element.t, solved.pointwise
    count, largest = system.order + 1, float(np.finfo(equation.real).max)
    # Every term of the quadrature enters each integral, so one column shows them all.
    recent = [by_component(equation.runs, x[:count, ..., 0], 1) for x in own_integrals]
    parts = zip(recent, past.values, strict=True)
    integrals = jnp.concatenate([x + y[:count, :, :1] for x, y in parts], axis=-1)
    values = jnp.concatenate(solved.values, axis=-1)
    singular = jnp.stack([operator.singular for operator in solved.operators]).any()
    # An infinite integral over values that were already huge is no fault of the kernel.
    huge = jnp.max(frontier.largest_g) > largest**_HUGE
    if equation.local is None:
        kernel = nonfinite(pointwise.reduced(integrals))
        if pointwise.rounds is not None:
            kernel |= nonfinite(pointwise.rounds[-1].rows.matrix)
        checks = [
            Check(Status.NONFINITE_A, nonfinite(pointwise.A), t),
            Check(Status.NONFINITE_KERNEL, kernel & ~huge, t),
            Check(
                Status.NONFINITE_RHS, nonfinite(pointwise.forcing) | nonfinite(pointwise.load), t
            ),
        ]
    else:
        checks = [Check(Status.NONFINITE_KERNEL, nonfinite(integrals[0]) & ~huge, t)]
    if not equation.linear:
        checks.append(Check(Status.NONFINITE_FUNCTION, nonfinite(pointwise.residual) & ~huge, t))
        checks.append(Check(Status.NO_CONVERGENCE, ~jnp.asarray(solved.converged) & ~huge, t[0]))
    too_large = jnp.any(~(jnp.abs(values) < _CEILING * largest)) | ~jnp.asarray(solved.converged)
    checks.append(Check(Status.SINGULAR_SYSTEM, singular & ~huge, t[0]))
    checks.append(Check(Status.OVERFLOW, too_large, t[0]))
    return first_failed(checks, element.first, element.last)


def _broken_structure(
    system: Discretisation, element: Element, solved: Solved, frontier: Frontier, ranks: Array
) -> Fault:
    t, rounds = system.method.each((element.t, solved.pointwise.rounds))[-1]
    if rounds is None:
        return fault(Status.SUCCESS, False, element.first)
    failure = first_failed(structure_changes(rounds, ranks, t), element.first, element.last)
    if system.equation.linear:
        return failure
    last = rounds[-1].elimination
    dip = jnp.min(last.log_determinant) - jnp.max(last.log_determinant)
    # With a singular kernel, a constraint's y may be a power of t - t0, and its Jacobian zero.
    exempt = system.equation.singular & (ranks[0] < system.equation.size) & (element.start == 0)
    dips = (dip < float(np.log(_DIP_GIVEN if system.mesh_is_given else _DIP_CHOSEN))) & ~exempt
    turned = opposite(frontier.phase, last.determinant[0])
    failure = first_fault(failure, fault(Status.SINGULAR_JACOBIAN, dips | turned, element.first))
    return failure.renamed(Status.SINGULAR_JACOBIAN, failure.present)
