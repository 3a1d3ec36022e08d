"""The defaults that depend on the problem: the degree of an element, and the room for elements."""

import numpy as np

from .._backend.tracing import is_traced
from .._control.limits import HISTORY_COPIES
from .._control.plan import DEFAULT_N, EXTRA_POINTS, Inputs, Plan
from .._forms.binding import RecordedProblem
from .options import MAX_ELEMENTS

# From each `rtol` on, so many polynomials. Each needs about as many elements as the default does at
# the default tolerance. Every degree is a program of its own, so there are few.
_LOOSE_N = {np.dtype(np.float64): ((1e-4, 10), (1e-6, 12)), np.dtype(np.float32): ()}
# The room of a large system costs time even if it is not used. So a solve that can be repeated
# starts with the least, and one that cannot has as much as fits in the smaller history.
_LEAST_ROOM = 128
_SMALLER_HISTORY, _LARGER_HISTORY = 88_000_000, 2**29  # numbers; 366 unknowns have room for 1000


def fitted(plan: Plan, problem: RecordedProblem, inputs: Inputs, repeatable: bool) -> Plan:
    """A solve is `repeatable` if it can go on to `with_more_room`."""
    if not plan.adaptive:
        return plan
    # Elsewhere an element costs much the same at any degree, so fewer of them are faster.
    costly = problem.form == "caputo" or problem.band is not None
    if costly and plan.n is None and not is_traced(inputs.rtol):
        choices = _LOOSE_N[np.finfo(problem.dtype).dtype]
        plan = plan._replace(usual_n=next((n for rtol, n in choices if inputs.rtol >= rtol), None))
    if plan.usual_room:
        plan = plan._replace(max_elements=_room(problem, 0 if repeatable else _SMALLER_HISTORY))
    return plan


def with_more_room(plan: Plan, problem: RecordedProblem) -> Plan | None:
    """What an eager solve tries after it has run out of elements, if anything."""
    room = _room(problem, _LARGER_HISTORY) if plan.usual_room else plan.max_elements
    roomier = plan._replace(max_elements=room, usual_n=None)
    return None if roomier == plan else roomier


def _room(problem: RecordedProblem, numbers: int) -> int:
    if problem.band is None:
        return MAX_ELEMENTS
    points = DEFAULT_N[np.finfo(problem.dtype).dtype] + EXTRA_POINTS
    fits = numbers // (problem.band.size * points * HISTORY_COPIES)
    return min(max(fits, _LEAST_ROOM), MAX_ELEMENTS)
