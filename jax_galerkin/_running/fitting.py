"""The defaults that depend on the problem: the degree of an element, and the room for elements."""

import numpy as np

from .._backend.tracing import is_traced
from .._equation.equation import Equation
from .._forms.binding import RecordedProblem
from .._plan.limits import HISTORY_COPIES, LIMIT_COEFFICIENTS
from .._plan.plan import DEFAULT_N, EXTRA_POINTS, Inputs, Plan
from .options import MAX_ELEMENTS

# Pairs of the least `rtol` and the n to use from there on. Each n needs about as many elements as
# the default n does at the default tolerance. Every degree compiles its own program, so there are
# few.
_LOOSE_N = {np.dtype(np.float64): ((1e-4, 10), (1e-6, 12)), np.dtype(np.float32): ()}
# The room of a large system costs time even if it is not used. So a solve that can be repeated
# starts with the least, and one that cannot has as much as fits in the smaller history.
_LEAST_ROOM = 128
# Limits on the numbers in the history. The first gives 366 unknowns room for 1000 elements.
_SMALLER_HISTORY, _LARGER_HISTORY = 88_000_000, 2**29
_LARGEST_RESULT = 2**30  # coefficients, with the padding that one long mesh gives a whole family
_ROOMS = (MAX_ELEMENTS, 4000, 32_000, 250_000)  # each is a program of its own, so there are few
# Room for this many times the projected elements is taken, since later passes are stricter.
_SPARE = 1.5
_HOPELESS = 100  # a solve that is projected to need this many times the most room is given up
_RECENT = 0.25  # the share of a march's elements that sets its pace
_EDGE_SLACK = 1e-6  # a fault's time is rounded, and may fall just short of its edge


def with_problem_defaults(
    plan: Plan, problem: RecordedProblem, inputs: Inputs, repeatable: bool
) -> Plan:
    """A solve is `repeatable` if it can go on to `with_more_room`."""
    if not plan.adaptive:
        return plan
    # Elsewhere an element costs much the same at any degree, so fewer of them are faster.
    costly = problem.form == "caputo" or problem.band is not None
    if costly and plan.n is None and not is_traced(inputs.rtol):
        choices = _LOOSE_N[np.finfo(problem.dtype).dtype]
        plan = plan._replace(loose_n=next((n for rtol, n in choices if inputs.rtol >= rtol), None))
    if plan.automatic_room:
        plan = plan._replace(max_elements=_room(problem, 0 if repeatable else _SMALLER_HISTORY))
    return plan


def with_more_room(plan: Plan, needed: float, most: int) -> Plan | None:
    """The plan to try after an eager solve has run out of elements, or None to give up.

    `needed` is the count of elements that its last widths project. They may widen later, so a first
    attempt gets a little more room unless the projection is hopeless. A large system's first
    attempt always gets more, since its few elements may all have gone into the grading toward t0.
    """
    room = plan.max_elements
    if not plan.automatic_room:
        pass  # the user's room stays, but a higher degree may still make it enough
    elif needed <= most:
        larger = [min(x, most) for x in _ROOMS if x > room]
        room = next((x for x in larger if x >= _SPARE * needed), most)
    elif needed <= _HOPELESS * most or room < MAX_ELEMENTS:
        room = max(room, min(_ROOMS[1], most))
    else:
        return None
    roomier = plan._replace(max_elements=max(room, plan.max_elements), loose_n=None)
    return None if roomier == plan else roomier


def most_room(abstract_equation: Equation, copies: int) -> int:
    """The most elements that an eager solve takes when the user gives no limit.

    A family's result has `copies` of that room, since all are padded to the longest mesh.
    """
    n = DEFAULT_N[abstract_equation.real]
    fits = _LARGER_HISTORY // (
        max(abstract_equation.size, abstract_equation.integrands)
        * (n + EXTRA_POINTS)
        * HISTORY_COPIES
    )
    if not abstract_equation.large:
        fits = min(
            fits, LIMIT_COEFFICIENTS // (abstract_equation.size * max(n, abstract_equation.size))
        )
    return min(fits, _ROOMS[-1], _LARGEST_RESULT // (copies * abstract_equation.user_size * n))


def elements_needed(edges: np.ndarray, reached: float) -> float:
    """The elements of the whole mesh, if it goes on from the offset `reached` at its last pace."""
    done = edges[(edges <= reached * (1 + _EDGE_SLACK)) & (edges < edges[-1])].astype(float)
    recent = max(int(_RECENT * len(done)), 1)
    if len(done) <= recent or done[-1] == done[-1 - recent]:
        return np.inf
    return len(done) + float(edges[-1] - done[-1]) * recent / float(done[-1] - done[-1 - recent])


def _room(problem: RecordedProblem, numbers: int) -> int:
    if problem.band is None:
        return MAX_ELEMENTS
    points = DEFAULT_N[np.finfo(problem.dtype).dtype] + EXTRA_POINTS
    fits = numbers // (problem.band.size * points * HISTORY_COPIES)
    return min(max(fits, _LEAST_ROOM), MAX_ELEMENTS)
