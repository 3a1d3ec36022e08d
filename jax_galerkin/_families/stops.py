"""Members whose intervals, breakpoints or delays differ, so that no mesh is common to them.

Those with the same number of stops are of one kind. They can share a mesh that is stretched, from
each stop to the next, until it meets their own. Then they still march in step.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.lags import arguments_used
from .._element.mesh import anchors
from .._equation.equation import Equation
from .._plan.plan import Parameters


def stops_of(parameters: Parameters) -> Array:
    return anchors(parameters.equation(), parameters.inputs.breakpoints)


def stops_differ(
    parameters_of: Callable[[list[Array]], Parameters], examples: list[Any], mapped: Sequence[bool]
) -> bool:
    """Whether the stops depend on any of the arrays that are `mapped`."""

    def times(*arrays: Array) -> Array:
        parameters = parameters_of(list(arrays))
        equation, breakpoints = parameters.equation(), parameters.inputs.breakpoints
        return sum(
            equation.delays, equation.length + jnp.sum(0 if breakpoints is None else breakpoints)
        )

    return any(map(min, arguments_used(times, *examples), mapped))


def can_stretch(equation: Equation) -> bool:
    """Only a delay equation of order 1 gains by it, about twofold.

    Others would need their own tables of the basis, or have too few elements to repay a program.
    """
    return equation.lookups is not None and not equation.singular


def kinds_of(stops: np.ndarray) -> np.ndarray:
    """For each row, how many lie inside the interval, or -1 if there is no interval."""
    end = stops[:, -1]
    return np.where((end > 0) & np.isfinite(end), np.sum(stops < end[:, None], axis=1), -1)


def stretched(xp: Any, edges: Any, old: Any, new: Any) -> Any:
    """The edges of a mesh for the `old` stops, moved to the `new`. `xp` is NumPy or `jnp`."""
    old, new = (xp.pad(x, (1, 0)) for x in (old, new))
    before = xp.sum(old[None] <= edges[:, None], axis=1) - 1
    after = xp.minimum(before + 1, len(old) - 1)
    gap = old[after] - old[before]
    share = (edges - old[before]) / xp.where(gap > 0, gap, 1)
    return new[before] + share * (new[after] - new[before])
