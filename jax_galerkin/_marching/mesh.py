"""Meshes, as offsets from t0 in a buffer whose unused places repeat the last edge."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.loops import Count
from .._equation.equation import Equation
from .._equation.status import Fault, Status, fault
from .._index.elimination import eliminate

_RESOLUTION = 8  # two edges within this many roundings of t count as one
# How many repeats of a delay become edges. Each repeat smooths a kink by one order, so after a
# dozen no polynomial notices it. In a constraint a jump never fades, so far more are needed.
FADING_REPEATS, _LASTING_REPEATS = 12, 1000
_MOST_KINKS = 1024  # at most this many repeats become edges. The march must find any others
_MOST_DELAYED_KINKS = 128  # that limit for a delay equation, whose kinks are smoother by one order


class Mesh(NamedTuple):
    edges: Array
    elements: Count


def resolution(equation: Equation, offsets: Array) -> Array:
    return _RESOLUTION * equation.eps * (jnp.abs(equation.t0) + jnp.abs(offsets))


def anchors(equation: Equation, breakpoints: Array | None) -> Array:
    """The offsets that must be edges, in order. Those outside the interval become its end."""
    end = equation.length[None]
    offsets = jnp.zeros(0, equation.real) if breakpoints is None else breakpoints - equation.t0
    if equation.has_delays:
        in_history = equation.lookups is not None  # a jump before t0 comes back too
        origins = jnp.append(jnp.where((offsets > 0) | in_history, offsets, end), 0)
        echoes = (origins[:, None] + repeated_delays(equation, len(origins))).ravel()
        # Where sums of delays coincide with one delay, the edge takes that delay's derivative,
        # because the data are roughest one delay after t0.
        for delay in equation.delays:
            near = jnp.abs(echoes - delay) <= resolution(equation, jnp.minimum(delay, end))
            echoes = jnp.where(near, delay, echoes)
        offsets = jnp.append(offsets, echoes)
    if not len(offsets):
        return end
    offsets = jnp.sort(offsets)
    clear = offsets - jnp.append(0, jnp.maximum(offsets[:-1], 0)) > resolution(equation, offsets)
    clear &= offsets < end - resolution(equation, end)
    return jnp.append(jnp.sort(jnp.where(clear, offsets, end)), end)


def repeated_delays(equation: Equation, origins: int) -> Array:
    """Sums of delays: a kink in y comes back after each."""
    count = len(equation.delays)
    repeats = _LASTING_REPEATS if equation.index and not equation.explicit else FADING_REPEATS
    most = _MOST_KINKS if equation.lookups is None else _MOST_DELAYED_KINKS * origins
    while repeats > 1 and origins * math.comb(repeats + count, count) > min(most, _MOST_KINKS):
        repeats -= 1
    choices = (
        choice
        for total in range(1, repeats + 1)
        for choice in itertools.combinations_with_replacement(range(count), total)
    )
    table = np.array([np.bincount(choice, minlength=count) for choice in choices], equation.real)
    beyond = 2 * lax.stop_gradient(equation.length)
    sums = table @ jnp.minimum(jnp.stack(equation.delays), beyond)
    if repeats <= FADING_REPEATS or not equation.linear:
        return sums
    # The index is only an upper bound, so there may be no constraint after all.
    A = lax.stop_gradient(equation.sample_A((equation.t0 + equation.length / np.e)[None]))
    invertible = (
        eliminate(A, jnp.abs(A), jnp.ones(equation.size, equation.real)).rank == equation.size
    )
    return jnp.where(invertible & (table.sum(axis=1) > FADING_REPEATS), beyond, sums)


def delay_leaves_its_edge(
    moved: Callable[[Array], Equation], breakpoints: Array | None, real: np.dtype
) -> Array:
    """Whether a delay moves away from its edge as the equation is `moved`, and takes a jump along.

    That happens if it is zero, or equals a breakpoint or another delay that moves differently.
    """

    def distances(amount: Array) -> Array:
        equation = moved(amount)
        assert equation.lookups is not None
        lags, stops = equation.lookups.lags, jnp.append(0, anchors(equation, breakpoints))
        distance = stops[jnp.argmin(jnp.abs(stops[None] - lags[:, None]), axis=1)] - lags
        return jnp.where(equation.lookups.abrupt & (lags < equation.length), distance, 0)

    zero = jnp.zeros((), real)
    return jnp.any(jax.jvp(distances, (zero,), (zero + 1,))[1] != 0)


def fixed_mesh(equation: Equation, mesh: int | Array, stops: Array) -> tuple[Mesh, Fault]:
    """Equal elements or the given edges, split at the anchors."""
    length, sound = equation.length, jnp.array(True)
    if isinstance(mesh, int):
        inner = length * (jnp.arange(1, mesh, dtype=equation.real) / mesh)
    else:
        offsets = mesh - equation.t0
        inner, slack = offsets[1:-1], _RESOLUTION * resolution(equation, length)
        sound = jnp.all(jnp.diff(mesh) > 0) & (jnp.abs(offsets[0]) <= slack)
        sound &= jnp.abs(offsets[-1] - length) <= slack
    count: Count = len(inner) + 1
    if len(stops) == 1:
        ends = jnp.append(inner, length)
    else:
        gap = jnp.abs(inner[:, None] - stops).min(axis=1)
        ends = jnp.sort(
            jnp.append(jnp.where(gap > resolution(equation, inner), inner, length), stops)
        )
        count = jnp.sum(ends < length, dtype=jnp.int32) + 1
    edges = jnp.concatenate([jnp.zeros(1, equation.real), ends])
    return Mesh(edges, count), fault(Status.BAD_INTERVAL, ~sound, equation.t0)


def follow_anchors(edges: Array, stops: Array) -> Array:
    """The same edges, with derivatives that make them stretch as the anchors move."""
    edges, fixed = lax.stop_gradient((edges, stops))
    shift = stops - fixed
    if len(stops) == 1:
        return edges + edges / fixed * shift
    return edges + jnp.interp(edges, jnp.append(0, fixed), jnp.append(0, shift))
