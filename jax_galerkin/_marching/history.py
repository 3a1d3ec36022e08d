"""The integral over earlier elements, in time proportional to the logarithm of their number.

Where the kernel is a polynomial across a block of elements, the projection of g on that block gives
the same integral as g itself, however g oscillates. So the past is swept from the present backward,
each time with the largest block on which the kernel is smooth.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import Count, read, while_loop, write
from .._backend.walks import Walk, sum_over
from .._equation.products import kernel_times, weighted, weighted_entries
from .element import Discretisation, Element
from .memory import Memory
from .panels import Source, Weights, source_weights

# One element needs no grading if it is further from a singularity than this share of its width.
_NEAR = 0.4
# On one element g is a polynomial, so Gauss points integrate a kernel of higher degree than they
# interpolate. It may be this much wider than a block.
_GAUSS_GAIN = 1.5
# The auditor's columns are g, the responses to rounding, the response to errors that both solves
# share, and the change along the probe. The last two are there only where they are needed.
ROUNDING_COLUMNS = 2
SHARED_COLUMN = 1 + ROUNDING_COLUMNS


class Past(NamedTuple):
    """Integrals at the test nodes.

    The columns of a block are the main scheme's g; then, if it is audited, the auditor's g and the
    perturbations that it carries; and last |g|.
    """

    values: list[Array]  # for each scheme, (layers, r, its columns, tests)
    sizes: Array | None  # (order + 1, r, m, tests) at the auditor's nodes: Σ |k_ab| |g_b|
    unresolved: Array | None  # (r,)
    low: Array | None = None  # (schemes, r): what the integrals of g have lost to rounding


class _Block(NamedTuple):
    first: Array
    last: Array
    cut: Array  # whether it is a single element that needs panels


def no_past(system: Discretisation, columns: int) -> Past:
    equation, method = system.equation, system.method
    r, counts = equation.size, (1, columns - 2)
    values = [
        jnp.zeros((system.layers, r, count, scheme.tests), equation.dtype)
        for scheme, count in zip(method.schemes, counts, strict=False)
    ]
    if not method.audited:
        return Past(values, None, None)
    shape = (system.order + 1, r, equation.kernel_shape[1], method.auditor.tests)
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
        so_far, forward = read(blocks, place), functools.partial(weighted, system.equation, weights)
        return block, write(blocks, place, so_far + jax.vjp(forward, so_far)[1](cotangent)[0])

    blocks = while_loop(lambda carry: walk.more(carry[0]), turn, (walk.start, memory.blocks))[1]
    return memory._replace(blocks=blocks)


def _applied(system: Discretisation, weights: Weights, block: Array) -> Past:
    equation, parts = system.equation, system.method.each(weights.values, -2)
    audited = block[1:-1]
    if system.follows_shared_errors:
        # Both solves leave out what lies above a block's degree. Its top terms show how much.
        top = block[1] @ system.method.top_terms
        audited += (np.arange(len(audited)) == SHARED_COLUMN)[:, None, None] * top
    values = [
        weighted(equation, part, columns)
        for part, columns in zip(parts, (block[:1], audited), strict=False)
    ]
    if not system.method.audited:
        return Past(values, None, None)
    size = jnp.abs(block[-1].real)
    sizes = weighted_entries(equation, jnp.abs(parts[1][: system.order + 1]), size)
    unresolved: Array | np.ndarray = np.zeros((), size.dtype)
    if system.scans:
        unresolved = kernel_times(equation, weights.unresolved, size.mean(axis=-1))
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
