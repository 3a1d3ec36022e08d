"""One element of a mesh, with its nodes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backend.loops import Count, read
from .._equation.equation import Equation, confine
from .discretisation import Discretisation

# Distances in roundings of t. A node keeps the first from an edge at which the data may jump. It is
# moved inward by the second to decide on which side of a delayed edge it lies.
_EDGE_MARGIN = 2
_NUDGE = 64
# An element counts as the narrowest up to this many times that width, since rounding may keep it
# from reaching it.
NARROWEST_SLACK = 1.5


class Declared(NamedTuple):
    """Whether the data may jump at each edge of an element."""

    left: Array | bool
    right: Array | bool


_BOTH = Declared(left=True, right=True)


class Element(NamedTuple):
    start: Array  # as an offset from t0
    width: Array
    first: Array  # the earliest and latest times at which its data may be sampled
    last: Array
    t: Array  # the test nodes
    ahead: Array  # their distances from the start
    nudge: Array  # for each, a step toward the middle that is larger than any rounding
    declared: Declared

    @property
    def largest_time(self) -> Array:
        return jnp.maximum(jnp.abs(self.first), jnp.abs(self.last))


def edge_margin(equation: Equation, offset: Array) -> Array:
    return _EDGE_MARGIN * equation.eps * (jnp.abs(equation.t0) + offset)


def element_at(
    system: Discretisation, start: Array, end: Array, declared: Declared = _BOTH
) -> Element:
    """The element between two offsets."""
    equation, x = system.equation, system.method.test_nodes
    t0, width = equation.t0, end - start

    def margin(offset: Array, declared: Array | bool) -> Array:
        return jnp.where(declared, edge_margin(equation, offset), 0)

    first = t0 + start + margin(start, declared.left)
    last = jnp.maximum(first, jnp.minimum(t0 + end - margin(end, declared.right), equation.t1))
    t = confine(t0 + (start + width * x), first, last)
    step = jnp.minimum(_NUDGE * equation.eps * (jnp.abs(t0) + end), width / 4)
    nudge = lax.stop_gradient(step) * (1 - 2 * x)
    return Element(
        start=start,
        width=width,
        first=first,
        last=last,
        t=t,
        ahead=width * x,
        nudge=nudge,
        declared=declared,
    )


def is_narrowest_start(system: Discretisation, element: Element) -> Array:
    """Whether this is a first element of the least width, on which y is held at y(t0).

    A power such as t^0.01 has already left y(t0) far behind at that width, and no polynomial
    could follow it there.
    """
    narrowest = element.width <= NARROWEST_SLACK * system.equation.least_width
    return system.unconstrained & (element.start == 0) & narrowest


def follows_narrowest_start(system: Discretisation, element: Element) -> Array | bool:
    """Whether the element lies so soon after a narrowest first one that it still shows its error.

    That error fades like the first element's width over the time since t0. See
    `is_narrowest_start`.
    """
    equation = system.equation
    if not equation.singular:
        return False
    return (
        system.unconstrained
        & (element.start > 0)
        & (element.start < equation.least_width / equation.eps)
    )


def element_on(system: Discretisation, edges: Array, index: Count) -> Element:
    return element_at(system, read(edges, index), read(edges, index + 1))
