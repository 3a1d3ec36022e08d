"""The interval, `ts` and `breakpoints`, where they are functions of `args`."""

from typing import Any

import numpy as np
from jax import Array

from .._backend.tracing import Split
from .functions import Reader, Recorded
from .recorder import Recorder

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
        recorded[name] = recorder.function(name, function)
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
    return times if name == "ts" else times.reshape(-1)
