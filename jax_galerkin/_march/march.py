"""The one loop of every solve: propose an element, solve it, judge it, and keep it or not.

A `Controller` supplies the mesh. It is `given`, or chosen along the way by `adaptive`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import Count, select, write_if
from .._element.discretisation import Discretisation
from .._element.mesh import Mesh
from .._equation.status import Fault
from .._error.estimate import Estimate, add_element, first_estimate
from .._error.verdict import Outcome, judge, unjudged
from .._history.history import History
from .._index.survey import Survey
from .._plan.tolerance import Tolerance
from .advance import Frontier, Proposal, Step, advance, first_frontier

_HOPELESS = 0.3  # an error above the largest float to this power stands for an unknown one

# It is told how many elements have been tried, and the share of the interval that is done.
Reporter = Callable[[Count, Array], None]


class State(NamedTuple):
    """The small arrays that a march carries. Only a kept element changes the first two."""

    frontier: Frontier
    estimate: Estimate | None
    control: Any  # the controller's own


class Buffers(NamedTuple):
    history: History
    coefficients: Array  # (capacity, r, n)


class Judgement(NamedTuple):
    control: Any
    accept: Array | bool = True
    sound: Array | bool = True  # false if it is kept although it is known to be poor
    rows: Array | float = 0.0  # the size of each row's terms, if rejected trials have shown it


class Ending(NamedTuple):
    elements: Count
    fault: Fault  # that which ended the march
    forced_element: Fault  # the first element that had to be kept although it was not good enough
    has_jumps: Array | bool = False


# Of the element's number, and whether this member of a batch has yet to finish.
Turn = Callable[[Count, Array | bool, State, Buffers], tuple[State, Buffers]]


class Controller(Protocol):
    def first(self) -> tuple[Any, Array]:
        """Its own state at t0, and the edges. Those that are still to be chosen are at t1."""

    def loop(self, turn: Turn, state: State, buffers: Buffers) -> tuple[State, Buffers]: ...

    def propose(self, state: State, index: Count) -> Proposal: ...

    def judge(self, state: State, proposal: Proposal, step: Step) -> Judgement: ...

    def ending(self, state: State) -> Ending: ...


def march(
    system: Discretisation, survey: Survey, tolerance: Tolerance | None, controller: Controller
) -> Outcome:
    """Solve from t0 to t1, or as far as the controller gets."""

    def turn(index: Count, active: Array | bool, state: State, buffers: Buffers) -> tuple:
        (history, coefficients), proposal = buffers, controller.propose(state, index)
        step = advance(_after(system, state.estimate), survey, proposal, state.frontier, history)
        judgement, estimate = controller.judge(state, proposal, step), state.estimate
        if estimate is not None and step.audit is not None:
            estimate = add_element(
                system,
                estimate,
                proposal.element,
                proposal.between,
                coefficients=step.coefficients,
                audit=step.audit,
                start=step.left_value,
                tolerance=tolerance,
                sound=judgement.sound,
                foreseen_rows=judgement.rows,
            )
        kept = select(judgement.accept, (step.frontier, estimate), (state.frontier, state.estimate))
        keep = judgement.accept & active
        if proposal.new_edge is not None:
            history = history.with_edge(index + 1, proposal.new_edge, keep)
        history = history.push(system, proposal.element, index, step.stored, keep)
        coefficients = write_if(active, coefficients, index, step.coefficients)
        return State(*kept, judgement.control), Buffers(history, coefficients)

    equation, (control, edges) = system.equation, controller.first()
    estimate = first_estimate(system, survey) if system.method.audited else None
    empty = jnp.zeros((len(edges) - 1, equation.size, system.method.main.n), equation.dtype)
    state, (history, coefficients) = controller.loop(
        turn,
        State(first_frontier(system, survey), estimate, control),
        Buffers(History.empty(system, edges), empty),
    )
    ending = controller.ending(state)
    verdict = unjudged(system, ending.fault)
    if state.estimate is not None:
        verdict = judge(system, state.estimate, tolerance, ending.fault, ending.forced_element)
    if system.probe is not None:
        # A derivative by the interval or a delay stretches the mesh. An edge at a located jump
        # would move with it, although the jump itself does not, so the derivative would be wrong.
        carried_along = ending.has_jumps & system.probe.mesh_moves
        verdict = verdict._replace(resolves_derivative=verdict.resolves_derivative & ~carried_along)
    mesh = Mesh(history.memory.edges, ending.elements)
    return Outcome(
        mesh=mesh, coefficients=coefficients, verdict=verdict, has_jumps=ending.has_jumps
    )


def _after(system: Discretisation, estimate: Estimate | None) -> Discretisation:
    """A search that gives up leaves an error that no later element can make up for."""
    if estimate is None or not system.is_trial:
        return system
    limit = float(np.finfo(system.equation.real).max) ** _HOPELESS
    return system._replace(given_up=~jnp.all(estimate.total(estimate.judged) < limit))
