"""Status codes, and the first fault of a solve."""

import enum
import functools
from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.reductions import Largest, reduced


class Status(enum.IntEnum):
    """How a solve ended. `Solution.message` gives the cause and the remedy in words."""

    # Users store these numbers, so a new status takes the next one. They imply no order.
    SUCCESS = 0
    BAD_INTERVAL = 1
    BAD_ALPHA = 2
    BAD_TOLERANCE = 3
    NONFINITE_A = 4
    NONFINITE_KERNEL = 5
    NONFINITE_RHS = 6
    SINGULAR_KERNEL = 7
    RANK_CHANGE = 8
    INDEX_TOO_LOW = 9
    NOT_UNIQUE = 10
    INDEX_CHANGE = 11
    INCONSISTENT = 12
    UNSTABLE_METHOD = 13
    SINGULAR_SYSTEM = 14
    OVERFLOW = 15
    HIDDEN_JUMP = 16
    ROUNDING = 17
    ROUGH_DATA = 18
    ROUGH_KERNEL = 19
    MAX_ELEMENTS = 20
    TOLERANCE_NOT_MET = 21
    BLOW_UP = 22
    NO_CONVERGENCE = 23
    NO_CONSISTENT_START = 24
    SINGULAR_JACOBIAN = 25
    NONFINITE_FUNCTION = 26
    BAD_ORDER = 27
    BAD_WINDOW = 28
    KERNEL_CANCELS = 29
    BAD_DELAY = 30
    UNSTABLE = 31


# With these, the values solve the right equation, but not well enough.
INACCURATE = frozenset(
    {
        Status.ROUNDING,
        Status.ROUGH_DATA,
        Status.ROUGH_KERNEL,
        Status.MAX_ELEMENTS,
        Status.TOLERANCE_NOT_MET,
        Status.UNSTABLE,
    }
)
# Narrowing the element may cure these, so they are final only on the narrowest.
CURABLE = frozenset({Status.NO_CONVERGENCE, Status.NONFINITE_FUNCTION, Status.SINGULAR_JACOBIAN})
BREAKDOWNS = CURABLE | {Status.BLOW_UP, Status.OVERFLOW, Status.SINGULAR_SYSTEM}


class Fault(NamedTuple):
    status: Array
    time: Array

    @property
    def present(self) -> Array:
        return self.status != Status.SUCCESS.value

    def among(self, statuses: Collection[Status]) -> Array:
        return functools.reduce(jnp.logical_or, [self.status == x.value for x in sorted(statuses)])

    def renamed(self, status: Status, condition: Array) -> "Fault":
        """The same time with another status, where `condition` holds."""
        return self._replace(status=jnp.where(condition, np.int32(status), self.status))


def fault(status: Status, present: Array | bool, time: Array) -> Fault:
    return Fault(jnp.where(present, np.int32(status), np.int32(0)), time)


def no_fault(time: Array) -> Fault:
    return Fault(jnp.int32(0), time)


class Check(NamedTuple):
    """The times, among some, at which a fault is present."""

    status: Status
    present: Array
    times: Array


def first_failed(checks: list[Check]) -> Fault:
    """The first of the checks that fails, at its earliest time."""
    earliest = reduced(*(Largest(jnp.where(x.present, -x.times, -np.inf)) for x in checks))
    pairs = zip(checks, earliest, strict=True)
    faults = [fault(check.status, time != -np.inf, -time) for check, time in pairs]
    return first_fault(*faults, no_fault(checks[0].times[0]))


def first_fault(*faults: Fault) -> Fault:
    """The first that is present."""
    result = faults[-1]
    for earlier in reversed(faults[:-1]):
        result = Fault(
            *(jnp.where(earlier.present, *pair) for pair in zip(earlier, result, strict=True))
        )
    return result
