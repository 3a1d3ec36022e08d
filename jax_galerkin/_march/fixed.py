"""Marching over a given mesh, one element after another. One element is the shortest march."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.fusion import pack
from .._backend.loops import Count, repeat, select, write
from .._element.discretisation import Discretisation
from .._element.element import element_on
from .._element.mesh import Mesh
from .._equation.status import Fault, first_fault, no_fault
from .._error.estimate import Estimate, add_element, first_estimate
from .._error.verdict import Outcome, judge, unjudged
from .._history import toeplitz
from .._history.history import History
from .._history.memory import Memory
from .._history.panels import integrate_element
from .._history.past import Past, no_past
from .._index.survey import Survey
from .._linear.operator import Jacobian
from .._plan.tolerance import Tolerance
from .._step.equations import linearised
from .advance import Frontier, advance, first_frontier

Reporter = Callable[[Count, Array], None]


class _Progress(NamedTuple):
    frontier: Frontier
    estimate: Estimate | None
    fault: Fault


def march_over(
    system: Discretisation,
    survey: Survey,
    mesh: Mesh,
    equal: bool,
    stops: Array,
    tolerance: Tolerance | None,
    report: Reporter | None,
) -> Outcome:
    """Solve on every element. `equal` promises that they are of one width."""
    equation, edges, capacity = system.equation, mesh.edges, len(mesh.edges) - 1
    none = no_fault(equation.t0)
    estimate = first_estimate(system, survey) if system.method.audited else None
    packed, unpack = pack(_Progress(first_frontier(system, survey), estimate, none), equation.real)

    element_of = functools.partial(element_on, system, edges)

    def record(
        index: Count,
        active: Array | bool,
        own_integrals: list[Array],
        past: Past,
        state: tuple[list[Array], Array],
        jacobian: Jacobian | None = None,
        memory: Memory | None = None,
    ) -> tuple[Array, tuple[list[Array], Array]]:
        (frontier, estimate, failure), element = unpack(state[0]), element_of(index)
        frontier = frontier.across(jnp.any(element.start == stops))
        step = advance(
            system,
            element,
            index=index,
            own_integrals=own_integrals,
            past=past,
            frontier=frontier,
            ranks=survey.ranks,
            memory=memory,
            jacobian=jacobian,
        )
        if estimate is not None and step.audit is not None:
            start = jnp.where(element.start == 0, survey.start, jnp.nan)
            estimate = add_element(
                system,
                estimate,
                element,
                coefficients=step.coefficients,
                audit=step.audit,
                start=start,
                stops=stops,
                tolerance=tolerance,
            )
        if report is not None:
            report(index, edges[index + 1] / edges[-1])
        new = pack(
            _Progress(step.frontier, estimate, first_fault(failure, step.fault)), equation.real
        )
        return step.stored, (
            select(active, new[0], state[0]),
            write(state[1], index, step.coefficients),
        )

    def with_blocks(index: Count, active: Array | bool, carry: tuple[History, tuple]) -> tuple:
        (history, state), element = carry, element_of(index)
        past = history.past(system, element, index)
        own_integrals = integrate_element(system, element)
        stored, state = record(index, active, own_integrals, past, state, memory=history.memory)
        return history.push(system, element, index, stored, active), state

    state = packed, jnp.zeros((capacity, equation.size, system.method.main.n), equation.dtype)
    if equal and toeplitz.applies(system, capacity):
        first, jacobian = element_of(0), None
        own_integrals = integrate_element(system, first)
        if equation.linear and not callable(equation.A):
            jacobian = linearised(system, first, own_integrals, no_past(system), None).jacobian

        def with_fft(index: Array, past: Past, state: tuple) -> tuple:
            return record(index, True, own_integrals, past, state, jacobian=jacobian)

        state = toeplitz.march(system, edges, with_fft, state)
    else:
        count = 1 if capacity == 1 else mesh.elements
        state = repeat(count, with_blocks, (History.empty(system, edges), state))[1]

    _, estimate, failure = unpack(state[0])
    if estimate is None:
        return Outcome(mesh, state[1], unjudged(system, failure))
    return Outcome(mesh, state[1], judge(system, estimate, tolerance, failure, none))
