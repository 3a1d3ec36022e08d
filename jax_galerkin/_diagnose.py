"""`diagnose`: the structure of a problem. Also the causes that are sought only after a failure."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from ._backend.tracing import is_traced, standard_arithmetic, static_field
from ._equation.status import Fault, Status, first_fault
from ._forms.binding import RecordedProblem, bind
from ._index.cancellation import kernel_cancels
from ._index.survey import survey_equation
from ._messages import describe
from ._problem import HIGHEST_INDEX, IAE, check_problem
from ._running.job import compiled, read_problem
from ._running.report import DETAIL, STATUS, facts_of
from ._solution import Solution

# A formula that cancels can pass for any of these.
SIGNS_OF_CANCELLATION = frozenset(
    {
        Status.NONFINITE_KERNEL,
        Status.SINGULAR_KERNEL,
        Status.SINGULAR_SYSTEM,
        Status.OVERFLOW,
        Status.HIDDEN_JUMP,
        Status.INDEX_TOO_LOW,
        Status.ROUNDING,
        Status.ROUGH_DATA,
        Status.ROUGH_KERNEL,
        Status.MAX_ELEMENTS,
        Status.TOLERANCE_NOT_MET,
        Status.NO_CONVERGENCE,
    }
)


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found. Print it for a report.

    Attributes:
        index: The fewest differentiations that give an equation of the second kind, or None if
            three do not.
        rank: The rank of A.
        consistent: Whether the data meet every condition at t0.
    """

    index: int | None
    rank: int
    consistent: bool
    _size: int
    _remarks: tuple[str, ...]

    def __repr__(self) -> str:
        lines = [
            f"index: {'none found' if self.index is None else self.index}",
            f"rank of A: {self.rank} of {self._size}",
            f"consistent at t0: {'yes' if self.consistent else 'no'}",
        ]
        return "\n".join([*lines, *self._remarks])


def diagnose(problem: IAE, args: Any = None) -> Diagnosis:
    """Report the index, the rank of A and the consistency at t0, from samples of the interval.

    For a nonlinear equation, A is the Jacobian of `local`, and all three are taken at the start.
    """
    check_problem(problem)
    return _diagnose(*read_problem(problem, args))[0]


def with_cause(solution: Solution, problem: RecordedProblem, args: list[Any]) -> Solution:
    """A failed solution, with what a second look at its problem adds to the status."""
    codes = np.array(solution._codes)
    if codes[STATUS] in SIGNS_OF_CANCELLATION and compiled(problem)(_cancels, (), problem, args):
        codes[STATUS] = Status.KERNEL_CANCELS
    elif codes[STATUS] == Status.INDEX_TOO_LOW and problem.form != "caputo":
        # Finding the index takes more rounds than were declared.
        diagnosis, singular = _diagnose(problem, args, problem.index + 1)
        if diagnosis.index is not None:
            codes[DETAIL] = diagnosis.index
        elif not singular:
            codes[STATUS] = Status.NOT_UNIQUE
    return dataclasses.replace(solution, _codes=jax.numpy.asarray(codes))


@standard_arithmetic()
def _cancels(_: tuple, problem: RecordedProblem, args: list[Any]) -> Array:
    return kernel_cancels(bind(problem, args))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Structure:
    ranks: Array
    consistent: Array
    fault: Fault
    t0: Array
    size: int = static_field()
    user_size: int = static_field()
    parts: int = static_field()  # components for each of the user's
    facts: frozenset[str] = static_field()


def _diagnose(problem: RecordedProblem, args: list[Any], lowest: int = 1) -> tuple[Diagnosis, bool]:
    # Each round costs more to compile than all before it, so stop at the first that is enough.
    for rounds in range(min(lowest, HIGHEST_INDEX), HIGHEST_INDEX + 1):
        result = compiled(problem)(_surveyed, rounds, problem, args)
        if is_traced(result):
            raise TypeError(
                "`diagnose` returns Python values, so call it outside jit, vmap and grad."
            )
        found = jax.device_get(result)
        singular = "singular" in found.facts
        if singular or found.ranks[-1] == found.size:
            break
    index = int(np.argmax(found.ranks == found.size)) if found.ranks[-1] == found.size else None
    status = Status(int(found.fault.status))
    if status == Status.INDEX_TOO_LOW and not singular:
        status = Status.NOT_UNIQUE
    statuses = [status] if status != Status.SUCCESS else []
    if index is not None and index > problem.index:
        statuses.append(Status.INDEX_TOO_LOW)
    t0, time = found.t0, found.fault.time
    context = {"error": 0, "dtype": "", "detail": index or -1, "facts": found.facts}
    remarks = tuple(describe(x, t0=t0, t1=t0, time=time, reach=t0, **context) for x in statuses)
    rank = int(found.ranks[0] - (found.size - found.user_size)) // found.parts
    return Diagnosis(
        index=index,
        rank=rank,
        consistent=bool(found.consistent),
        _size=found.user_size // found.parts,
        _remarks=remarks,
    ), singular


@standard_arithmetic()
def _surveyed(rounds: int, problem: RecordedProblem, args: list[Any]) -> _Structure:
    equation = bind(problem, args)
    if problem.form != "caputo":  # whose constraint is never differentiated
        equation = dataclasses.replace(equation, index=rounds)
    survey, facts = survey_equation(equation), facts_of(problem.form, equation, None, None)
    failure = first_fault(survey.fault, survey.crossing)
    return _Structure(
        ranks=survey.ranks,
        consistent=survey.consistent,
        fault=failure,
        t0=equation.t0,
        size=equation.size,
        user_size=equation.user_size,
        parts=1 + equation.paired,
        facts=facts,
    )
