"""One step of a march: solve an element, audit it, and name the first thing that went wrong."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import Count
from .._equation.products import by_component
from .._equation.status import Check, Fault, Status, fault, first_failed, first_fault
from .._index.structure import nonfinite, opposite, structure_changes
from .._index.survey import Survey
from . import lookups
from .audit import Audit, Inherited, audit
from .dense import Dense
from .element import Discretisation, Element
from .history import ROUNDING_COLUMNS, Past, earlier_errors_column
from .memory import Memory
from .newton import solve_element
from .running_sums import RunningSums, no_sums
from .step import Solved

_HUGE = 0.8  # the power of the largest number from which a product may overflow
_CEILING = 1e-4  # of the largest number: just below overflow, sums over the values are infinite
# Between two nodes, a determinant that touches zero falls below this share of its largest value on
# the element. A chosen element with such a dip is narrowed. A given one needs clearer evidence.
_DIP_CHOSEN, _DIP_GIVEN = 0.15, 1e-3


class Frontier(NamedTuple):
    """What one element hands on to the next."""

    guess: Array  # (r,): the last value of y
    largest_y: Array  # (r,), so far
    largest_g: Array  # (m,)
    uneven: Array  # (r,): as in `Inherited`
    sums: RunningSums | None
    phase: Array  # of the Jacobian's determinant, or zero where that is not known
    log_determinant: Array

    def across(self, declared: Array) -> "Frontier":
        """At a declared edge, a determinant may change sign without passing through zero."""
        return self._replace(phase=jnp.where(declared, 0, self.phase))


class Marched(NamedTuple):
    coefficients: Array  # (r, n), for the unit interval
    stored: Array  # (columns, m, points): for the history
    frontier: Frontier
    fault: Fault
    audit: Audit | None


def column_count(system: Discretisation) -> int:
    """How many functions the history holds. `Past` lists them."""
    optional = system.follows_shared_errors + system.local + (system.probe is not None)
    return 3 + ROUNDING_COLUMNS + optional if system.method.audited else 1


def first_frontier(system: Discretisation, seen: Survey) -> Frontier:
    equation = system.equation
    y, g = (jnp.zeros(size, equation.real) for size in (equation.size, equation.integrands))
    return Frontier(
        guess=seen.guess,
        largest_y=y,
        largest_g=g,
        uneven=y,
        sums=no_sums(system, column_count(system)),
        phase=jnp.zeros((), equation.dtype),
        log_determinant=y[0],
    )


def advance(
    system: Discretisation,
    element: Element,
    index: Count,
    own: list[Array],
    past: Past,
    frontier: Frontier,
    ranks: Array,
    *,
    memory: Memory | None,
    operators: list[Dense] | None = None,
    guess: Array | None = None,
) -> Marched:
    """`ranks` are the generic ones, to which every node is held. Only look-ups need the `memory`.

    Without a `guess`, Newton's method sets out from the last value, so that it stays on its branch.
    """
    guess = frontier.guess[:, None] if guess is None else guess
    method, summed = system.method, jnp.zeros((), system.equation.real)
    if frontier.sums is not None:
        past, summed = frontier.sums.added_to(system, past), frontier.sums.sizes(system)
    if system.equation.lookups is not None:
        earlier = jnp.concatenate([x[0, :, 0] for x in past.values], axis=-1)
        guess = lookups.with_looked_up(system, element, earlier, guess)
    solved = solve_element(system, element, own, past, guess, frontier.largest_y, operators)
    y, g = solved.values[-1], solved.integrands[-1]
    following = frontier._replace(
        guess=(solved.values[0] if system.local else y)[:, -1],
        largest_y=jnp.maximum(frontier.largest_y, jnp.abs(y).max(axis=-1)),
        largest_g=jnp.maximum(frontier.largest_g, jnp.abs(g).max(axis=-1)),
    )
    if system.equation.local is not None and solved.local.rounds is not None:
        last = solved.local.rounds[-1].elimination
        following = following._replace(
            phase=jnp.sign(last.determinant[-1]), log_determinant=last.log_determinant[-1]
        )

    columns, report = [solved.integrands[0][None]], None
    if method.audited:
        known = jnp.where(element.start == 0, system.regular, ~jnp.asarray(element.declared[0]))
        left_value = jnp.where(known, frontier.guess, jnp.nan)
        misfit = None
        if system.equation.lookups is not None and memory is not None and system.scans:
            misfit = lookups.misfit(system, element, index, memory, y)
        so_far = Inherited(following.largest_g, left_value, frontier.uneven, summed, misfit)
        carried, report = audit(system, element, index, own, past, solved, so_far)
        uneven = jnp.maximum(frontier.uneven, report.unseen.in_later_rows)
        following = following._replace(uneven=uneven)
        columns.append(jnp.concatenate([g[None], carried]))
    found = first_fault(
        _broken_data(system, element, own, past, solved, frontier),
        _broken_structure(system, element, solved, frontier, ranks),
    )
    stored = _for_history(system, columns)
    if frontier.sums is not None:
        sums = frontier.sums.with_element(system, element, stored)
        following = following._replace(sums=sums)
    return Marched(solved.values[0] @ method.main.to_coefficients, stored, following, found, report)


def _for_history(system: Discretisation, columns: list[Array]) -> Array:
    """Each scheme's functions at the Gauss points, and the size of the auditor's g."""
    method = system.method
    if not method.graded:
        return columns[0]  # one element has no later ones to serve
    parts = [
        values @ scheme.to_points for values, scheme in zip(columns, method.schemes, strict=True)
    ]
    if system.local:
        parts[1] = _restarted(system, *parts)
    return jnp.concatenate([*parts, *(jnp.abs(part[:1]).astype(part.dtype) for part in parts[1:])])


def _restarted(system: Discretisation, main: Array, audited: Array) -> Array:
    """Under local control the auditor goes on from the main solve's past, and not from its own.

    In chaos the two would part, and one mesh could not suit both. Their difference on this element
    becomes an error that is carried on to first order. It may grow for ever, so it is dropped
    before it overflows, which is long after the last digit has gone.
    """
    carried = audited[1:].at[earlier_errors_column(system) - 1].add(audited[0] - main[0])
    ceiling = float(np.finfo(system.equation.real).max) ** 0.5
    return jnp.concatenate([main, jnp.where(jnp.abs(carried) < ceiling, carried, 0)])


def _broken_data(
    system: Discretisation,
    element: Element,
    own: list[Array],
    past: Past,
    solved: Solved,
    frontier: Frontier,
) -> Fault:
    equation, t, local = system.equation, element.t, solved.local
    count, largest = system.order + 1, float(np.finfo(equation.real).max)
    # Every term of the quadrature enters each integral, so one column shows them all.
    recent = [by_component(equation.runs, x[:count, ..., 0], 1) for x in own]
    parts = zip(recent, past.values, strict=True)
    integrals = jnp.concatenate([x + y[:count, :, :1] for x, y in parts], axis=-1)
    values = jnp.concatenate(solved.values, axis=-1)
    singular = jnp.stack([operator.singular for operator in solved.operators]).any()
    # An infinite integral over values that were already huge is no fault of the kernel.
    huge = jnp.max(frontier.largest_g) > largest**_HUGE
    if equation.local is None:
        kernel = nonfinite(local.reduced(integrals))
        if local.rounds is not None:
            kernel |= nonfinite(local.rounds[-1].rows.matrix)
        checks = [
            Check(Status.NONFINITE_A, nonfinite(local.A), t),
            Check(Status.NONFINITE_KERNEL, kernel & ~huge, t),
            Check(Status.NONFINITE_RHS, nonfinite(local.forcing) | nonfinite(local.load), t),
        ]
    else:
        checks = [Check(Status.NONFINITE_KERNEL, nonfinite(integrals[0]) & ~huge, t)]
    if not equation.linear:
        checks.append(Check(Status.NONFINITE_FUNCTION, nonfinite(local.residual) & ~huge, t))
        checks.append(Check(Status.NO_CONVERGENCE, ~jnp.asarray(solved.converged) & ~huge, t[0]))
    too_large = jnp.any(~(jnp.abs(values) < _CEILING * largest)) | ~jnp.asarray(solved.converged)
    checks.append(Check(Status.SINGULAR_SYSTEM, singular & ~huge, t[0]))
    checks.append(Check(Status.OVERFLOW, too_large, t[0]))
    return first_failed(checks, element.first, element.last)


def _broken_structure(
    system: Discretisation, element: Element, solved: Solved, frontier: Frontier, ranks: Array
) -> Fault:
    t, rounds = system.method.each((element.t, solved.local.rounds))[-1]
    if rounds is None:
        return fault(Status.SUCCESS, False, element.first)
    found = first_failed(structure_changes(rounds, ranks, t), element.first, element.last)
    if system.equation.linear:
        return found
    last = rounds[-1].elimination
    dip = jnp.min(last.log_determinant) - jnp.max(last.log_determinant)
    # With a singular kernel, a constraint's y may be a power of t - t0, and its Jacobian zero.
    exempt = system.equation.singular & (ranks[0] < system.equation.size) & (element.start == 0)
    dips = (dip < float(np.log(_DIP_GIVEN if system.given else _DIP_CHOSEN))) & ~exempt
    turned = opposite(frontier.phase, last.determinant[0])
    found = first_fault(found, fault(Status.SINGULAR_JACOBIAN, dips | turned, element.first))
    return found.renamed(Status.SINGULAR_JACOBIAN, found.found)
