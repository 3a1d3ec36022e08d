"""Sharing a mesh among members whose intervals, breakpoints or delays differ.

Members with the same number of stops are of one kind. They can share a mesh that is stretched, from
each stop to the next, until it meets their own. They then still march in step.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend.lags import arguments_used
from .._element.mesh import anchors
from .._plan.plan import Parameters

# A stretched mesh saves less than a common one, so it takes this many members to repay its program.
_FEWEST_TO_STRETCH = 64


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


def worth_stretching(singular: bool, members: int) -> bool:
    """Under a singular kernel most work is in tables of the basis, which are then not shared."""
    return members >= _FEWEST_TO_STRETCH and not singular


def kind_of(xp: Any, stops: Any) -> Any:
    """How many lie inside the interval, or -1 if there is no interval. `xp` is NumPy or `jnp`."""
    end = stops[..., -1]
    inner = xp.sum(stops < end[..., None], axis=-1, dtype=xp.int32)
    return xp.where((end > 0) & xp.isfinite(end), inner, -1)


def stretched(xp: Any, edges: Any, old: Any, new: Any) -> Any:
    """The edges of a mesh for the `old` stops, moved to the `new` ones."""
    old, new = (xp.pad(x, (1, 0)) for x in (old, new))
    before = xp.sum(old[None] <= edges[:, None], axis=1) - 1
    after = xp.minimum(before + 1, len(old) - 1)
    gap = old[after] - old[before]
    share = (edges - old[before]) / xp.where(gap > 0, gap, 1)
    return new[before] + share * (new[after] - new[before])
