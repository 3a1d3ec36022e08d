"""What a march remembers: the projection of g on each aligned block of 2^l elements.

A block's projection follows exactly from those of its two halves. If no term of the kernel is
swept, only single elements are kept, and only if something looks them up.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backend.loops import Count, read, repeat, write
from .._element.discretisation import Discretisation
from .._element.scanning import NOISE_IN_MEAN, held_lags, held_times, sampling_noise
from .._equation.equation import finite
from .._galerkin.basis import lagrange_values
from .._galerkin.quadrature import gauss
from .columns import column_count

# On a smooth block, the kernel may differ from a polynomial by this many times the accuracy of an
# integral, since its largest error is far above its mean error.
_PEAK_TO_MEAN = 10
# The mean misfit of a smooth kernel is at most this many times the square of its relative peak
# misfit.
_SQUARED_MISFIT = 10
_MISFIT_TO_TAIL = 0.5  # and its peak misfit is at most this share of its two highest terms


class Memory(NamedTuple):
    """The block from element `first` to element `last` is at place `first + last`."""

    edges: Array
    blocks: Array  # (places, columns, m, points): values at the block's Gauss points
    smooth: Array | None  # (places,): whether the kernel is a polynomial in s across the block
    # (edges, 2, columns, m): the integral up to each edge, and what that has lost to rounding
    totals: Array | None = None

    @property
    def is_single(self) -> bool:
        """Whether there is one element, which is never read as a past."""
        return len(self.edges) == 2

    def cleared(self) -> "Memory":
        return self._replace(blocks=jnp.zeros_like(self.blocks))


def empty_memory(system: Discretisation, edges: Array, judged: bool = False) -> Memory:
    """Memory for a mesh.

    It records which blocks are smooth if `judged`, or if the kernel depends on s.

    The last place absorbs the writes of batch members that have finished.
    """
    equation, places = system.equation, 2 * (len(edges) - 1)
    if not system.swept:
        places = len(edges) if _is_looked_up(system) else 1
    shape = (places, column_count(system), equation.integrands, system.method.main.points)
    judged |= any(term.uses_s for term in equation.terms)
    smooth = jnp.ones(places, jnp.int32) if judged else None
    totals = jnp.zeros((len(edges), 2, *shape[1:3]), equation.dtype) if system.windowed else None
    return Memory(
        edges=edges, blocks=jnp.zeros(shape, equation.dtype), smooth=smooth, totals=totals
    )


def place_of(system: Discretisation, index: Count) -> Array:
    """Where a single element is kept."""
    return jnp.int32(2 * index if system.swept else index)


def sum_and_error(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b, and exactly what that loses to rounding, by Knuth's rule."""
    total = a + b
    taken = total - a
    return total, (a - (total - taken)) + (b - taken)


def _is_looked_up(system: Discretisation) -> bool:
    return bool(system.windowed) or system.equation.lookups is not None


def remember(
    system: Discretisation,
    memory: Memory,
    index: Count,
    values: Array,
    kept: Array | bool = True,
    judge: bool = True,
    barriers: Array | None = None,
) -> Memory:
    """Store an element's values and, if it is `kept`, each block that it completes.

    With `judge`, it also decides whether those blocks are smooth. A block with one of the
    `barriers` inside it never is.
    """
    if memory.is_single:
        return memory
    if memory.totals is not None:
        width = read(memory.edges, index + 1) - read(memory.edges, index)
        high, low = read(memory.totals, index)
        high, lost = sum_and_error(high, width * (values @ system.method.rule[1]))
        totals = write(memory.totals, index + 1, jnp.stack([high, low + lost]))
        memory = memory._replace(totals=totals)
    if not system.swept:
        blocks = write(memory.blocks, index, values) if _is_looked_up(system) else memory.blocks
        return memory._replace(blocks=blocks)
    idle = len(memory.blocks) - 1

    def merge(level: Array, active: Array, state: tuple) -> tuple:
        blocks, smooth = state
        halves = _Halves.at(system, memory.edges, index, level)
        merged = jnp.concatenate([read(blocks, x) for x in halves.places], -1) @ halves.projection
        place = jnp.where(active, halves.parent, idle)
        if judge and smooth is not None:
            sound = _is_smooth(system, halves) & (read(smooth, halves.places[0]) > 0)
            sound &= read(smooth, halves.places[1]) > 0
            if barriers is not None:
                sound &= jnp.all(barriers != halves.edges[1])
            smooth = write(smooth, place, jnp.int32(sound))
        return write(blocks, place, merged), smooth

    state = write(memory.blocks, 2 * index, values), memory.smooth
    blocks, smooth = repeat(jnp.where(kept, _completed(index), 0), merge, state)
    return memory._replace(blocks=blocks, smooth=smooth)


def recall(
    system: Discretisation, memory: Memory, index: Count, kept: Array | bool
) -> tuple[Memory, Array]:
    """The transpose of `remember`: passes completed blocks down, and gives the element's sum."""
    if memory.is_single:
        return memory, memory.blocks[0]
    count = jnp.where(kept, _completed(index), 0)

    def divide(turn: Array, active: Array, blocks: Array) -> Array:
        halves = _Halves.at(system, memory.edges, index, jnp.maximum(count - 1 - turn, 0))
        shares = jnp.where(active, read(blocks, halves.parent) @ halves.projection.T, 0)
        for place, share in zip(halves.places, jnp.split(shares, 2, axis=-1), strict=True):
            blocks = write(blocks, place, read(blocks, place) + share)
        return blocks

    blocks = repeat(count, divide, memory.blocks)
    return memory._replace(blocks=blocks), read(blocks, 2 * index)


def _completed(index: Count) -> Array:
    """How many blocks end with this element: the number of trailing ones in its index."""
    return lax.population_count(jnp.int32(index ^ (index + 1))) - 1


class _Halves(NamedTuple):
    """The two halves of a block, and the tables that merge them."""

    places: tuple[Array, Array]
    parent: Array
    edges: tuple[Array, Array, Array]
    points: Array  # the Gauss points of both halves, on the parent's [0, 1]
    masses: Array  # their weights
    basis: Array  # (2 points, points): the parent's Lagrange polynomials there
    projection: Array  # the same, weighted: values on the halves to the parent's projection

    @staticmethod
    def at(system: Discretisation, edges: Array, last: Count, level: Array) -> "_Halves":
        nodes, weights = system.method.rule
        half = jnp.int32(1) << level
        middle, first = last + 1 - half, last + 1 - 2 * half
        low, inner, high = (read(edges, jnp.int32(i)) for i in (first, middle, last + 1))
        share = jnp.where(high > low, (inner - low) / (high - low), 0.5)
        points = jnp.concatenate([share * nodes, share + (1 - share) * nodes])
        masses = jnp.concatenate([share * weights, (1 - share) * weights])
        basis = lagrange_values(points, gauss(len(nodes))[0])
        projection = basis * (masses[:, None] / weights)
        places = first + middle - 1, middle + last
        return _Halves(
            places=places,
            parent=first + last,
            edges=(low, inner, high),
            points=points,
            masses=masses,
            basis=basis,
            projection=projection,
        )


def _is_smooth(system: Discretisation, halves: _Halves) -> Array:
    """Whether the parent's points predict the kernel at those of its halves.

    Each half was judged in the same way, so a block hides nothing that its elements resolved.
    """
    equation, nodes = system.equation, system.method.rule[0]
    low, width = equation.t0 + halves.edges[0], halves.edges[2] - halves.edges[0]
    s = (low + width * jnp.concatenate([nodes, halves.points]))[None]
    rough = [jnp.array(False)]
    for number in (i for i, term in enumerate(equation.terms) if term.uses_s):
        t, lags = held_times(system, number, low + width, width), held_lags(system, number)
        samples = finite(system.sample_kernel(number, t, equation.clamp_s(t, s), lags, 0))
        at_parent, at_halves = jnp.split(samples, [len(nodes)], axis=-1)
        misfit = at_halves - at_parent @ halves.basis.T
        peak, height = jnp.abs(misfit).max(axis=-1), jnp.abs(at_halves).max(axis=-1)
        # For a smooth kernel, the error of a Gauss rule is the square of the misfit. For a kink it
        # is not, however slight the kink, and both solves would share that error.
        squared = _SQUARED_MISFIT * peak * finite(peak / height)
        noise = sampling_noise(at_halves, jnp.abs(low) + width, width)
        # A smooth kernel's misfit continues the series of the parent's polynomial, so it is below
        # that one's highest terms. The misfit of a kink is not, even where its mean cancels.
        highest = jnp.abs(at_parent @ system.method.top_terms).max(axis=-1)
        allowed = jnp.minimum(_PEAK_TO_MEAN * system.accuracy * height, _MISFIT_TO_TAIL * highest)
        excess = jnp.maximum(
            peak - allowed - noise,
            jnp.abs(misfit @ halves.masses) - squared - NOISE_IN_MEAN * noise,
        )
        rough.append(jnp.any((excess * system.scales.integrand_units[:, None]).sum(axis=2) > 0))
    return system.strictest(jnp.int32(functools.reduce(operator.or_, rough))) == 0
