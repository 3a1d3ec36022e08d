"""The interval, `ts` and `breakpoints`, where they are functions of `args`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.tracing import Split
from .._equation.status import Status
from .functions import NotAnArray, Reader, Recorded
from .recorder import Recorder

PADDING = (
    "To give each member its own list, pad the lists with NaN and stack them as rows in `args`."
)
# Further from zero than this many of its lengths, float32 blurs an interval beyond the tolerance.
_FURTHEST = 1000
_WANTED = {
    "interval": "two real numbers, (t0, t1)",
    "breakpoints": "a flat list of real times",
    "ts": "real times",
}


def record_times(functions: dict[str, Any], args: Split, dtype: np.dtype) -> dict[str, Recorded]:
    """`args` has the types of one member's numbers. Times do not change the type of a solution."""
    recorded = {}
    for name, function in functions.items():
        recorder = Recorder(args, dtype)
        try:
            recorded[name] = recorder.function(name, function)
        except (NotAnArray, jax.errors.NonConcreteBooleanIndexError):
            raise TypeError(
                f"`{name}` must give {_WANTED[name]}, and as many for every member. {PADDING} "
                "Leave the NaN in what it returns."
            ) from None
        shape, kind = recorded[name].shape, np.result_type(*recorder.types)
        fits = {"interval": shape == (2,), "breakpoints": len(shape) <= 1}.get(name, True)
        if not fits or kind.kind in "bc":
            raise ValueError(
                f"`{name}` must give {_WANTED[name]}, but it gave shape {shape} and type {kind}. "
                "It is called with the `args` of one member, and gives the times of that one."
            )
    return recorded


def own_times(read: Reader, name: str, function: Recorded) -> Array:
    times = read.function(name, function).evaluate()
    if name == "interval" and read.real == np.float32:
        read.require(jnp.abs(times).min() <= _FURTHEST * (times[1] - times[0]), Status.BAD_INTERVAL)
    return times if name == "ts" else times.reshape(-1)
