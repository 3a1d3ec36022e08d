"""Meshes, as offsets from t0 in a buffer whose unused places repeat the last edge."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backend.loops import Count
from .._equation.equation import Equation
from .._equation.status import Fault, Status, fault


class Mesh(NamedTuple):
    edges: Array
    elements: Count


def _resolution(equation: Equation, offsets: Array) -> Array:
    return 8 * equation.eps * (jnp.abs(equation.t0) + jnp.abs(offsets))


def anchors(equation: Equation, breakpoints: Array | None) -> Array:
    """The offsets that must be edges, in order. Breakpoints outside the interval become its end."""
    end = equation.length[None]
    if breakpoints is None:
        return end
    offsets = jnp.sort(breakpoints - equation.t0)
    clear = offsets - jnp.append(0, jnp.maximum(offsets[:-1], 0)) > _resolution(equation, offsets)
    clear &= offsets < end - _resolution(equation, end)
    return jnp.append(jnp.sort(jnp.where(clear, offsets, end)), end)


def fixed_mesh(
    equation: Equation, mesh: int | Array, breakpoints: Array | None
) -> tuple[Mesh, Fault]:
    """Equal elements or the given edges, split at the breakpoints."""
    length, sound = equation.length, jnp.array(True)
    if isinstance(mesh, int):
        inner = length * (jnp.arange(1, mesh, dtype=equation.real) / mesh)
    else:
        offsets = mesh - equation.t0
        inner, slack = offsets[1:-1], 8 * _resolution(equation, length)
        sound = jnp.all(jnp.diff(mesh) > 0) & (jnp.abs(offsets[0]) <= slack)
        sound &= jnp.abs(offsets[-1] - length) <= slack
    stops = anchors(equation, breakpoints)
    count: Count = len(inner) + 1
    if breakpoints is None:
        ends = jnp.append(inner, length)
    else:
        gap = jnp.abs(inner[:, None] - stops).min(axis=1)
        ends = jnp.sort(
            jnp.append(jnp.where(gap > _resolution(equation, inner), inner, length), stops)
        )
        count = jnp.sum(ends < length, dtype=jnp.int32) + 1
    edges = jnp.concatenate([jnp.zeros(1, equation.real), ends])
    return Mesh(edges, count), fault(Status.BAD_INTERVAL, ~sound, equation.t0)


def follow_anchors(edges: Array, stops: Array) -> Array:
    """The same edges, with derivatives that make them stretch as the anchors move."""
    fixed = lax.stop_gradient(stops)
    shift = stops - fixed
    if len(stops) == 1:
        return edges + edges / fixed * shift
    return edges + jnp.interp(edges, jnp.append(0, fixed), jnp.append(0, shift))
