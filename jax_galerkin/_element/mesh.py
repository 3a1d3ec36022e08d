"""Meshes, as offsets from t0 in a buffer whose unused places repeat the last edge."""

import itertools
import math
from typing import NamedTuple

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
# How rough the data are at an anchor. Later echoes have the rank zero.
_FIRST_ECHO, _JUMP = 1, 2
_FAN_OUT = 32  # how many edges a search compares at once, which XLA compiles into one small kernel


class Mesh(NamedTuple):
    edges: Array
    elements: Count


class Between(NamedTuple):
    """The stops on either side of an element's start. The last may be that start itself."""

    last: Array
    next: Array


def resolution(equation: Equation, offsets: Array) -> Array:
    return _RESOLUTION * equation.eps * (jnp.abs(equation.t0) + jnp.abs(offsets))


def anchors(equation: Equation, breakpoints: Array | None) -> Array:
    """The offsets that must be edges, in order. Those outside the interval become its end."""
    end = equation.length[None]
    if breakpoints is None and not equation.has_delays:
        return end
    offsets, _, clear = _in_order(equation, breakpoints)
    clear &= offsets < end - resolution(equation, end)
    return jnp.append(jnp.sort(jnp.where(clear, offsets, end)), end)


def merged_jumps(equation: Equation, breakpoints: Array | None, all_matter: Array) -> Array:
    """How far each jump of the data is from the edge that it was merged with, which may be t0.

    That is nothing, but it has a derivative. A kink counts as a jump only if `all_matter`.
    """
    offsets, ranks, clear = _in_order(equation, breakpoints)
    places = lax.cummax(jnp.where(clear, jnp.arange(1, len(clear) + 1, dtype=jnp.int32), 0))
    inside = (offsets >= -resolution(equation, offsets)) & (offsets < equation.length)
    matters = inside & ~clear & (all_matter | (ranks == _JUMP))
    return jnp.where(matters, offsets - jnp.append(0, offsets)[places], 0)


def _in_order(equation: Equation, breakpoints: Array | None) -> tuple[Array, Array, Array]:
    """All offsets that should be edges, their ranks, and whether each is clear of the one before.

    Of several at one time the roughest comes first, so that the edge takes its derivative.
    """
    offsets = jnp.zeros(0, equation.real) if breakpoints is None else breakpoints - equation.t0
    ranks = jnp.full(offsets.shape, _JUMP, equation.real)
    if equation.has_delays:
        lookups = equation.lookups  # with these, a jump before t0 comes back too
        kept = (offsets > 0) | (lookups is not None)
        origins = jnp.append(jnp.where(kept, offsets, equation.length), 0)
        delays = repeated_delays(equation, len(origins))
        first_rank = jnp.full(origins.shape, _FIRST_ECHO, equation.real)
        if lookups is not None:
            jumps = lookups.abrupt | jnp.append(offsets <= resolution(equation, offsets), False)
            first_rank = jnp.where(jumps, _JUMP, first_rank)
        is_first = np.arange(len(delays)) < len(equation.delays)
        offsets = jnp.append(offsets, (origins[:, None] + delays[None]).ravel())
        ranks = jnp.append(ranks, (first_rank[:, None] * is_first[None]).ravel())
    keys = lax.stop_gradient(offsets - ranks * resolution(equation, offsets) / _JUMP)
    _, offsets, ranks = lax.sort((keys, offsets, ranks), num_keys=1)
    before = jnp.append(0, jnp.maximum(offsets[:-1], 0))
    return offsets, ranks, offsets - before > resolution(equation, offsets)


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


def element_containing(edges: Array, offsets: Array) -> Array:
    """The number of the last edge at or before each offset, or zero."""
    edge, steps = jnp.zeros(offsets.shape, jnp.int32), np.arange(1, _FAN_OUT, dtype=np.int32)
    steps = steps.reshape(-1, *[1] * offsets.ndim)
    for level in reversed(range(math.ceil(math.log(len(edges), _FAN_OUT)))):
        marks = edge[None] + steps * _FAN_OUT**level
        passed = (marks < len(edges)) & (edges.at[marks].get(mode="clip") <= offsets[None])
        edge += _FAN_OUT**level * jnp.sum(passed, axis=0, dtype=jnp.int32)
    return edge
