"""Unknowns that are earlier values of y. They are read from the elements that hold those values.

To the solver a look-up is one more term of the kernel, with all its weight at one lag. If that lag
is shorter than the element, some nodes read the element itself, so a tiny delay needs no tiny
elements. Before t0 there is nothing to read, and y(t0) stands in.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.loops import Count, batch_max, while_loop
from .._backend.walks import Walk, sum_over
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.mesh import element_containing
from .._equation.equation import Equation, confine
from .._galerkin.basis import lagrange_values
from .._galerkin.quadrature import gauss
from .columns import Columns
from .memory import Memory, place_of
from .past import Past


def own_weights(system: Discretisation, element: Element) -> list[Array]:
    """What the look-ups add to each scheme's `own_integrals`."""
    equation, method = system.equation, system.method
    places = confine((element.ahead - _lags(system)[:, None]) / element.width, 0, 1)
    inside = _reads_itself(system, element)
    # Only the first layer has them, since they do not depend on t.
    margins = [(0, 0), (0, system.layers - 1), (0, 0), (0, 0)]
    entries = np.pad(lookup_entries(equation)[:, None], margins)
    weights = []
    for scheme, (place, here) in zip(method.schemes, method.each((places, inside)), strict=True):
        basis = jnp.where(here[..., None], lagrange_values(place, scheme.nodes), 0)
        weights.append(jnp.sum(entries[..., None, None] * basis[:, None, None, None], axis=0))
    return weights


def lookup_entries(equation: Equation) -> np.ndarray:
    """For each delay, the entries of the kernel that join its unknowns to y."""
    r, (rows, columns) = equation.user_size, equation.kernel_shape
    count = equation.size // r - 1
    entries = np.zeros((count, rows, columns), equation.real)
    for j in range(count):
        if equation.large:
            entries[j, rows - count + j] = -1
        else:
            entries[j, (1 + j) * r : (2 + j) * r, r:] = -np.eye(r)
    return entries


def with_looked_up(
    system: Discretisation, element: Element, index: Count, memory: Memory, past: Past
) -> Past:
    """`past` plus the look-ups' part of it."""
    sources, r = _Sources.of(system, element, index, memory.edges), system.equation.user_size

    def term(turn: Array) -> Array:
        weights, values = sources.weights(turn), sources.stored(memory, turn)
        return jnp.einsum("dpq,dcaq->dacp", weights.astype(values.dtype), values)

    shape = (len(sources.first), r, memory.blocks.shape[1], len(element.t))
    nothing = jnp.zeros(shape, memory.blocks.dtype)
    looked_up = sum_over(sources.walk, term, nothing, system.reversible)
    # They have no derivative in t, and no part in the rows of y itself.
    margins = [(0, system.layers - 1), (r, 0), (0, 0), (0, 0)]
    parts = system.method.each(jnp.pad(-looked_up.reshape(1, -1, *shape[2:]), margins))
    own = [Columns.of(system, x, axis=2).of_each_scheme[i] for i, x in enumerate(parts)]
    return past._replace(values=list(map(jnp.add, past.values, own)))


def spread_values(
    system: Discretisation, element: Element, index: Count, memory: Memory, cotangent: Array
) -> Memory:
    """The transpose of `with_looked_up` for one column: adds to the blocks that it would read."""
    sources, r = _Sources.of(system, element, index, memory.edges), system.equation.user_size
    walk, wanted = sources.walk, -cotangent[r:].reshape(-1, r, cotangent.shape[-1])

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn = walk.advance(carry[0])
        shares = jnp.einsum("dpq,dap->daq", sources.weights(turn).astype(wanted.dtype), wanted)
        return turn, carry[1].at[place_of(system, sources.at(turn)), 0, r : 2 * r].add(shares)

    blocks = while_loop(lambda carry: walk.more(carry[0]), add, (walk.start, memory.blocks))[1]
    return memory._replace(blocks=blocks)


def with_known_delays(system: Discretisation, element: Element, past: Array, guess: Array) -> Array:
    """A guess for Newton's method, (size, tests), whose delayed values are right where known."""
    r, tests = system.equation.user_size, len(element.t)
    y = jnp.broadcast_to(guess[:r], (r, tests))
    inside = _reads_itself(system, element)[:, None]
    delayed = jnp.where(inside, y[None], -past[r:].reshape(-1, r, tests))
    return jnp.concatenate([y, delayed.reshape(-1, tests)])


def misfit(
    system: Discretisation, element: Element, index: Count, memory: Memory, values: Array
) -> Array:
    """The mean distance, (size,), of the auditor's delayed `values` from the y that they stand for.

    A spike in y may come back between the nodes of a wide element. So the two are compared at the
    points of each earlier element, where y is known to be resolved.
    """
    equation, (points, masses) = system.equation, system.method.rule
    sources, r = _Sources.of(system, element, index, memory.edges), equation.user_size
    delayed = values[r:].reshape(-1, r, values.shape[-1])

    def term(turn: Array) -> Array:
        start, width = sources.extent(turn)
        x = (start - sources.origin[:, None] + width * points[None]) / element.width
        counts = (x >= 0) & (x <= 1) & sources.is_read(turn) & (index > 0)
        basis = lagrange_values(jnp.clip(x, 0, 1), system.method.auditor.nodes)
        expected = jnp.einsum("dqp,dap->daq", basis.astype(delayed.dtype), delayed)
        shares = jnp.where(counts, jnp.minimum(width / element.width, 1) * masses[None], 0)
        earlier = Columns.of(system, jnp.swapaxes(sources.stored(memory, turn), 0, 1)).audited_g
        distance = jnp.abs(expected - earlier)
        return jnp.where(counts[:, None], distance * shares[:, None], 0).sum(axis=-1)

    total = sum_over(
        sources.walk, term, jnp.zeros(delayed.shape[:2], equation.real), reversible=False
    )
    return jnp.pad(total.reshape(-1), (r, 0))


def _lags(system: Discretisation) -> Array:
    assert system.equation.lookups is not None
    return system.equation.lookups.lags


def _reads_itself(system: Discretisation, element: Element) -> Array:
    """Which nodes look up a time in their own element, (delays, tests).

    A last node that lies exactly one delay after the start reads the previous element.
    """
    return (_lags(system)[:, None] <= (element.ahead + element.nudge)[None]) | (element.start == 0)


class _Sources(NamedTuple):
    """The earlier elements that an element reads. Each turn takes the next one for every delay."""

    system: Discretisation
    element: Element
    edges: Array
    origin: Array  # (delays,): the offset that the element's start looks up
    first: Array
    last: Array
    walked: tuple[Array, Array]  # the same two, or a wider range that serves a whole chunk

    @staticmethod
    def of(system: Discretisation, element: Element, index: Count, edges: Array) -> "_Sources":
        origin = element.start - _lags(system)
        # If the last node reads an edge, it reads the earlier side, since the slope may jump there.
        ends = lax.stop_gradient(jnp.stack([origin, origin + element.width + element.nudge[-1]]))
        first, last = jnp.minimum(element_containing(edges, ends), jnp.maximum(index - 1, 0))
        walked = first, last
        if system.stretched:  # to read the same places is far faster than for each to read its own
            earliest, latest = index - batch_max(index - first), batch_max(last)
            walked = jnp.maximum(earliest, 0), jnp.minimum(latest, jnp.maximum(index - 1, 0))
        return _Sources(system, element, edges, origin, first, last, walked)

    @property
    def walk(self) -> Walk:
        turns = jnp.max(self.walked[1] - self.walked[0])
        return Walk(jnp.int32(-1), lambda turn: turn < turns, lambda turn: turn + 1)

    def at(self, turn: Array) -> Array:
        return jnp.minimum(self.walked[0] + turn, self.walked[1])

    def is_read(self, turn: Array) -> Array:
        """(delays, 1): whether this member needs each source."""
        source = self.walked[0] + turn
        return ((source >= self.first) & (source <= self.last))[:, None]

    def extent(self, turn: Array) -> tuple[Array, Array]:
        """The start and the width of each source, (delays, 1)."""
        start, end = self._edges(turn)
        return start, jnp.where(end > start, end - start, 1)

    def weights(self, turn: Array) -> Array:
        """(delays, tests, points): on the source's values, and zero where a node reads another."""
        offsets, source = self.origin[:, None] + self.element.ahead[None], self.at(turn)[:, None]
        (start, width), end = self.extent(turn), self._edges(turn)[1]
        here = (offsets >= start) | (source == self.first[:, None])
        here &= (offsets < end) | (source == self.last[:, None])
        here &= self.is_read(turn)
        here &= ~_reads_itself(self.system, self.element)
        places = confine((offsets - start) / width, 0, 1)
        basis = lagrange_values(places, gauss(self.system.method.main.points)[0])
        return jnp.where(here[..., None], basis, 0)

    def stored(self, memory: Memory, turn: Array) -> Array:
        """(delays, columns, r, points): y on each source, or zero on the first element."""
        r, (_, columns, _, points) = self.system.equation.user_size, memory.blocks.shape

        def one(place: Array) -> Array:
            corner = [place, *map(jnp.int32, (0, r, 0))]
            return lax.dynamic_slice(memory.blocks, corner, (1, columns, r, points))[0]

        values = jax.vmap(one)(place_of(self.system, self.at(turn)))
        # On the first element the memory may still hold a failed trial. A zero weight would not
        # remove its NaN.
        return jnp.where(self.element.start > 0, values, 0)

    def _edges(self, turn: Array) -> tuple[Array, Array]:
        source = self.at(turn)[:, None]
        start, end = (self.edges.at[source + i].get(mode="promise_in_bounds") for i in (0, 1))
        return start, end
