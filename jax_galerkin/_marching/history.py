"""The integral over earlier elements, in time proportional to the logarithm of their number.

Each aligned block of 2^l elements keeps the projection of g on polynomials, which follows exactly
from those of its two halves. Where the kernel is a polynomial across a block, the projection gives
the same integral as g itself, however g oscillates. So the past is swept from the present backward,
each time with the largest block on which the kernel is smooth.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.loops import Count, read, repeat, while_loop, write
from .._backend.walks import Walk, sum_over
from .._galerkin.basis import lagrange_values
from .._galerkin.quadrature import gauss
from .element import Discretisation, Element
from .panels import Source, Weights, source_weights
from .scanning import finite, sampling_noise

# One element needs no grading if it is further from a singularity than this share of its width.
_NEAR = 0.4
# On one element g is a polynomial, so Gauss points integrate a kernel of higher degree than they
# interpolate. It may be this much wider than a block.
_GAUSS_GAIN = 1.5
# A block's kernel may differ from a polynomial by this many times the accuracy of an integral,
# since its largest error is far above the mean.
_PEAK_TO_MEAN = 10
_NEAR_LAG = 1 / 16  # of the heaviest lag: a second place at which to look along s


class Memory(NamedTuple):
    """The block from element `first` to element `last` is at place `first + last`."""

    edges: Array
    blocks: Array  # (places, columns, m, points): values at the block's Gauss points
    smooth: Array | None  # (places,): whether the kernel is a polynomial in s across the block


class Past(NamedTuple):
    """Integrals at the test nodes.

    The columns of a block are the main scheme's g; then, if it is audited, the auditor's g and the
    perturbations that it carries; and last |g|.
    """

    values: list[Array]  # for each scheme, (layers, r, its columns, tests)
    sizes: Array | None  # (order + 1, r, m, tests) at the auditor's nodes: Σ |k_ab| |g_b|
    unresolved: Array | None  # (r,)


class _Block(NamedTuple):
    first: Array
    last: Array
    cut: Array  # whether it is a single element that needs panels


def empty_memory(
    system: Discretisation, edges: Array, columns: int, judged: bool = False
) -> Memory:
    """Blocks are always `judged` if the kernel depends on s. The last place takes idle writes."""
    equation, places = system.equation, 2 * (len(edges) - 1)
    shape = (places, columns, equation.integrands, system.method.main.points)
    judged |= any(term.uses_s for term in equation.terms)
    smooth = jnp.ones(places, jnp.int32) if judged else None
    return Memory(edges, jnp.zeros(shape, equation.dtype), smooth)


def no_past(system: Discretisation, columns: int) -> Past:
    equation, method = system.equation, system.method
    r, counts = equation.size, (1, columns - 2)
    values = [
        jnp.zeros((system.layers, r, count, scheme.tests), equation.dtype)
        for scheme, count in zip(method.schemes, counts, strict=False)
    ]
    if not method.audited:
        return Past(values, None, None)
    shape = (system.order + 1, r, equation.integrands, method.auditor.tests)
    return Past(values, jnp.zeros(shape, equation.real), jnp.zeros(r, equation.real))


def past_integrals(system: Discretisation, element: Element, index: Count, memory: Memory) -> Past:
    """The past of element `index`. Only the blocks before it are read."""
    nothing = no_past(system, memory.blocks.shape[1])
    if len(memory.edges) == 2:
        return nothing

    def term(block: _Block) -> Past:
        weights = _weights(system, element, memory, block)
        return _applied(system, weights, read(memory.blocks, block.first + block.last))

    return sum_over(_sweep(system, element, index, memory), term, nothing, system.reversible)


def spread_over_past(
    system: Discretisation, element: Element, index: Count, memory: Memory, cotangent: Array
) -> Memory:
    """The transpose of `past_integrals` for one column: adds to the blocks that it would read."""
    if len(memory.edges) == 2:
        return memory
    walk = _sweep(system, element, index, memory)

    def turn(carry: tuple[_Block, Array]) -> tuple[_Block, Array]:
        block, blocks = walk.advance(carry[0]), carry[1]
        weights, place = _weights(system, element, memory, block).values, block.first + block.last
        share = jnp.einsum("labpq,lacp->cbq", weights, cotangent)
        return block, write(blocks, place, read(blocks, place) + share)

    blocks = while_loop(lambda carry: walk.more(carry[0]), turn, (walk.start, memory.blocks))[1]
    return memory._replace(blocks=blocks)


def _applied(system: Discretisation, weights: Weights, block: Array) -> Past:
    parts = system.method.each(weights.values, -2)
    values = [
        jnp.einsum("labpq,cbq->lacp", part, columns)
        for part, columns in zip(parts, (block[:1], block[1:-1]), strict=False)
    ]
    if not system.method.audited:
        return Past(values, None, None)
    size = jnp.abs(block[-1].real)
    sizes = jnp.einsum("labpq,bq->labp", jnp.abs(parts[1][: system.order + 1]), size)
    unresolved = (
        weights.unresolved @ size.mean(axis=-1) if system.scans else np.zeros((), size.dtype)
    )
    return Past(values, sizes, jnp.asarray(unresolved))


def _weights(system: Discretisation, element: Element, memory: Memory, block: _Block) -> Weights:
    start, end = read(memory.edges, block.first), read(memory.edges, block.last + 1)
    source = Source(start, end - start, element.start - end)
    return source_weights(system, element, source, block.cut)


def _sweep(system: Discretisation, element: Element, index: Count, memory: Memory) -> Walk:
    """The blocks that cover the past, from the latest to the earliest that the kernel reaches."""
    equation, edges = system.equation, memory.edges
    counts = 2 ** np.arange((len(edges) - 2).bit_length(), dtype=np.int32)
    margin = 2 * jnp.abs(element.nudge).max() if equation.delays else 0

    def more(block: _Block) -> Array:
        ends = [term.end for term in equation.terms if term.end is not None]
        if len(ends) < len(equation.terms):
            return block.first > 0
        gap = element.start - read(edges, block.first)
        return (block.first > 0) & (gap <= functools.reduce(jnp.maximum, ends) + margin)

    def advance(later: _Block) -> _Block:
        last, end = later.first - 1, read(edges, later.first)
        gap, firsts = element.start - end, jnp.maximum(later.first - counts, 0)
        widths = end - edges.at[firsts].get(mode="promise_in_bounds")
        for_block, for_element = widest_source(system, element, gap, margin)
        fits = (later.first & (counts - 1) == 0) & (widths <= for_block)
        if memory.smooth is not None:
            fits &= memory.smooth.at[firsts + last].get(mode="promise_in_bounds") > 0
        first = jnp.min(jnp.where(fits, firsts, last))
        return _Block(first, last, (first == last) & (widths[0] > for_element))

    return Walk(_Block(jnp.int32(index), jnp.int32(index), jnp.array(False)), more, advance)


def widest_source(
    system: Discretisation, element: Element, gap: Array, margin: Array | float = 0.0
) -> tuple[Array, Array]:
    """The widest block, and the widest single element, that one Gauss rule serves at this gap."""
    equation = system.equation
    for_block, for_element = system.widest, jnp.array(np.inf, equation.real)
    if system.pieces is not None:
        room = functools.partial(system.pieces.room, gap, gap + element.width, equation.length)
        for_block = jnp.minimum(for_block, room())
        for_element = room(_GAUSS_GAIN if equation.convolution else 1)
    for delay in equation.delays:
        ahead = (delay > 0) & (delay > gap - margin)
        clear = jnp.where(ahead, delay - margin - gap - element.width, np.inf)
        for_block, for_element = jnp.minimum(for_block, clear), jnp.minimum(for_element, clear)
    if equation.singular:
        for_element = jnp.minimum(for_element, gap / _NEAR)
    # Neither survey vouches for a kernel of both t and s right up to the diagonal.
    if equation.singular or any(term.uses_t and term.uses_s for term in equation.terms):
        for_block = jnp.minimum(for_block, gap)
    return for_block, for_element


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

    `judge` decides anew which blocks are smooth. None is that has one of `barriers` inside it.
    """
    if len(memory.edges) == 2:
        return memory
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
    return Memory(memory.edges, *repeat(jnp.where(kept, _completed(index), 0), merge, state))


def recall(
    system: Discretisation, memory: Memory, index: Count, kept: Array | bool
) -> tuple[Memory, Array]:
    """The transpose of `remember`: passes completed blocks down, and gives the element's sum."""
    if len(memory.edges) == 2:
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
    places: tuple[Array, Array]
    parent: Array
    edges: tuple[Array, Array, Array]
    points: Array  # the Gauss points of both halves, on the parent's [0, 1]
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
        return _Halves(places, first + last, (low, inner, high), points, basis, projection)


def held_lags(system: Discretisation, number: int) -> Array:
    """Two lags, (2, 1), at which to follow a term along t or s."""
    equation = system.equation
    heaviest = equation.length / 2 if system.pieces is None else system.pieces.heaviest
    lags = heaviest * system.method.cast(np.array([[1], [_NEAR_LAG]]))
    return equation.terms[number].within_window(lags)


def _is_smooth(system: Discretisation, halves: _Halves) -> Array:
    """Whether the parent's points predict the kernel at those of its halves.

    Each half was judged in the same way, so a block hides nothing that its elements resolved.
    """
    equation, nodes = system.equation, system.method.rule[0]
    low, width = equation.t0 + halves.edges[0], halves.edges[2] - halves.edges[0]
    s = (low + width * jnp.concatenate([nodes, halves.points]))[None]
    t = jnp.stack([equation.t1, jnp.minimum(low + 2 * width, equation.t1)])[:, None]
    rough = [jnp.array(False)]
    for number in (i for i, term in enumerate(equation.terms) if term.uses_s):
        lags = held_lags(system, number)
        samples = finite(system.sample_kernel(number, t, equation.before(t, s), lags, 0))
        own, below = jnp.split(samples, [len(nodes)], axis=-1)
        error = jnp.abs(below - own @ halves.basis.T).max(axis=-1)
        allowed = _PEAK_TO_MEAN * system.accuracy * jnp.abs(below).max(axis=-1)
        allowed += sampling_noise(below, jnp.abs(low) + width, width)
        units = system.scales.integrand_units[:, None]
        rough.append(jnp.any(((error - allowed) * units).sum(axis=2) > 0))
    return system.strictest(jnp.int32(functools.reduce(operator.or_, rough))) == 0
