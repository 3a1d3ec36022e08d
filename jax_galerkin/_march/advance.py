"""One step of a march: solve an element, audit it, and name the first thing that went wrong."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import Count
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.mesh import Between
from .._equation.status import Fault, first_fault
from .._error.audit import Audit, Inherited, audit
from .._error.auditor import Auditor
from .._history import lookups
from .._history.columns import Carried, Columns, only
from .._history.history import History
from .._history.panels import integrate_element
from .._index.survey import Survey
from .._linear.operator import Jacobian
from .._step.equations import Equations
from .._step.newton import solve_element
from .faults import Determinant, broken_data, broken_structure


class Frontier(NamedTuple):
    """What one element hands on to the next."""

    last_y: Array  # (r,)
    largest_y: Array  # (r,), so far
    largest_g: Array  # (m,)
    in_blocks: Array | None  # (r,): as in `Inherited`
    determinant: Determinant | None


class Alike(NamedTuple):
    """What is the same on all the elements of a mesh."""

    own_integrals: list[Array]
    jacobian: Jacobian | None


class Proposal(NamedTuple):
    """An element to try."""

    number: Count
    element: Element
    between: Between
    new_edge: Array | None = None  # its end, unless the history has that edge already
    # For Newton's method. Without it that sets out from the last value, to stay on its branch.
    guess: Array | None = None
    alike: Alike | None = None


class Step(NamedTuple):
    coefficients: Array  # (r, n), for the unit interval
    stored: Array  # (columns, m, points): the `Columns` that the history keeps of this element
    left_value: Array  # (r,): y at the start, or NaN if it may jump there
    frontier: Frontier
    fault: Fault
    audit: Audit | None


def first_frontier(system: Discretisation, survey: Survey) -> Frontier:
    equation = system.equation
    y, g = (jnp.zeros(size, equation.real) for size in (equation.size, equation.integrands))
    unknown = Determinant(jnp.zeros((), equation.dtype), y[0])
    return Frontier(
        last_y=survey.guess,
        largest_y=y,
        largest_g=g,
        in_blocks=y if system.scans and any(term.uses_s for term in equation.terms) else None,
        determinant=None if equation.local is None else unknown,
    )


def advance(
    system: Discretisation, survey: Survey, proposal: Proposal, frontier: Frontier, history: History
) -> Step:
    equation, method = system.equation, system.method
    index, element = proposal.number, proposal.element
    own_integrals, jacobian = proposal.alike or (integrate_element(system, element), None)
    past = history.past(system, element, index)
    guess = frontier.last_y[:, None] if proposal.guess is None else proposal.guess
    if equation.lookups is not None:
        guess = lookups.with_known_delays(system, element, past.of_g[0], guess)
    equations = Equations.of(system, element, own_integrals, past)
    solved = solve_element(equations, guess, frontier.largest_y, jacobian)

    y, determinant, phase = solved.values[-1], frontier.determinant, None
    if determinant is not None and solved.pointwise.rounds is not None:
        # At a stop, a determinant may change sign without passing through zero.
        phase = jnp.where(element.start == proposal.between.last, 0, determinant.phase)
        last = solved.pointwise.rounds[-1].elimination
        determinant = Determinant(jnp.sign(last.determinant[-1]), last.log_determinant[-1])
    failure = first_fault(
        broken_data(system, element, own_integrals, past, solved, frontier.largest_g),
        broken_structure(system, element, solved, survey.ranks, phase),
    )
    continued = jnp.where(element.declared.left, jnp.nan, frontier.last_y)
    left_value = jnp.where(element.start == 0, survey.start, continued)

    carried, report, in_blocks = None, None, frontier.in_blocks
    if method.audited:
        auditor = Auditor.of(system, element, own_integrals[1], past, solved, frontier.largest_g)
        heights, misfit = (auditor.y.height, auditor.g.height), None
        if equation.lookups is not None and system.scans:
            misfit = lookups.misfit(system, element, index, history.memory, y)
        assert past.unresolved is not None
        # Under a constraint, y(t0) is too uncertain for a scan to start from.
        known = jnp.where(system.unconstrained, left_value, continued)
        so_far = Inherited(known, in_blocks, past.unresolved, misfit)
        carried, report = audit(system, element, index, auditor, solved, so_far)
        in_blocks = None if in_blocks is None else report.defect.in_blocks
    else:
        heights = jnp.abs(y).max(axis=-1), jnp.abs(solved.integrands[0]).max(axis=-1)
    following = Frontier(
        last_y=(solved.values[0] if system.local_control else y)[:, -1],
        largest_y=jnp.maximum(frontier.largest_y, heights[0]),
        largest_g=jnp.maximum(frontier.largest_g, heights[1]),
        in_blocks=in_blocks,
        determinant=determinant,
    )
    return Step(
        coefficients=solved.values[0] @ method.main.to_coefficients,
        stored=_for_history(system, solved.integrands[0], carried).stacked(),
        left_value=left_value,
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
