"""`diagnose`: the structure of a problem, without solving it."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from ._backend.tracing import Split, is_traced, split, standard_arithmetic
from ._binding import bind
from ._equation.status import Fault, Status, first_fault
from ._index.survey import survey
from ._messages import describe
from ._options import check_problem
from ._problem import HIGHEST_INDEX, IAE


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
    """Report the index, the rank of A and the consistency at t0, from samples of the interval."""
    check_problem(problem)
    return _diagnose(problem, split(args, trace_integers=True))[0]


def find_index(problem: IAE, args: Split) -> int | None:
    """The index to declare, for a problem whose own is too low. -1 if none can be told."""
    diagnosis, singular = _diagnose(problem, args, problem.index + 1)
    return -1 if singular and diagnosis.index is None else diagnosis.index


def _diagnose(problem: IAE, args: Split, lowest: int = 1) -> tuple[Diagnosis, bool]:
    # Each round costs more to compile than all before it, so stop at the first that is enough.
    for rounds in range(min(lowest, HIGHEST_INDEX), HIGHEST_INDEX + 1):
        result = _surveyed(problem, args, rounds)
        if is_traced(result):
            raise TypeError(
                "`diagnose` returns Python values, so call it outside jit, vmap and grad."
            )
        ranks, consistent, found, (size, shown, singular) = jax.device_get(result)
        if singular or ranks[-1] == size:
            break
    index = int(np.argmax(ranks == size)) if ranks[-1] == size else None
    status = Status(int(found.status))
    if status == Status.INDEX_TOO_LOW and not singular:
        status = Status.NOT_UNIQUE
    statuses = [status] if status != Status.SUCCESS else []
    if index is not None and index > problem.index:
        statuses.append(Status.INDEX_TOO_LOW)
    remarks = tuple(
        describe(status, t0=0, t1=0, time=found.time, reach=0, error=0, dtype="", index=index or -1)
        for status in statuses
    )
    rank = int(ranks[0] - (size - shown))
    return Diagnosis(index, rank, bool(consistent), int(shown), remarks), bool(singular)


@functools.partial(jax.jit, static_argnums=2)
@standard_arithmetic()
def _surveyed(problem: IAE, args: Split, rounds: int) -> tuple[Array, Array, Fault, tuple]:
    equation = dataclasses.replace(bind(problem, args.join()), index=rounds)
    seen = survey(equation)
    facts = (equation.size, equation.shown, equation.alpha is not None)
    return seen.ranks, seen.consistent, first_fault(seen.fault, seen.crossing), facts
