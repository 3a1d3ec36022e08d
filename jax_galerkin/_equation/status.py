"""Status codes, and the first fault of a solve."""

import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """How a solve ended. `Solution.message` gives the cause and the remedy in words."""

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


# From this code on, the values solve the right equation, but not well enough.
FIRST_INACCURATE = Status.ROUNDING


class Fault(NamedTuple):
    status: Array
    time: Array

    @property
    def found(self) -> Array:
        return self.status != Status.SUCCESS.value


def fault(status: Status, present: Array | bool, time: Array) -> Fault:
    return Fault(jnp.where(present, jnp.int32(status.value), jnp.int32(0)), time)


class Sighting(NamedTuple):
    """The times, among some, at which a fault is present."""

    status: Status
    present: Array
    times: Array


def gravest(sightings: list[Sighting], first: Array, last: Array) -> Fault:
    """The earliest sighting of the lowest status, among times from `first` to `last`."""
    # The status and the place share one number, so that a single reduction finds both.
    span = jnp.where(last > first, 2 * (last - first), 1)
    keys = [
        jnp.where(present, status.value + (times - first) / span, len(Status))
        for status, present, times in sightings
    ]
    key = jnp.min(functools.reduce(jnp.minimum, keys))
    status = jnp.floor(key)
    return Fault(
        jnp.where(key < len(Status), status, 0).astype(jnp.int32), first + (key - status) * span
    )


def first_fault(*faults: Fault) -> Fault:
    """The first that is present."""
    result = faults[-1]
    for earlier in reversed(faults[:-1]):
        result = Fault(
            *(jnp.where(earlier.found, *pair) for pair in zip(earlier, result, strict=True))
        )
    return result
