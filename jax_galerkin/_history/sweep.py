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
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._equation.products import weighted
from .columns import Columns, only
from .memory import Memory
from .panels import Source, source_weights, swept_ends
from .past import Past, Weights, integrals_from

# An earlier element needs no graded panels if its distance from the singularity is at least this
# share of its width.
_NEAR = 0.4
# On a single element g is a polynomial, so the Gauss rule integrates a kernel of higher degree than
# it can interpolate. An element may therefore be this many times wider than a block.
_GAUSS_GAIN = 1.5


class _Block(NamedTuple):
    first: Array
    last: Array
    cut: Array  # whether it is a single element that needs panels


def with_swept(
    system: Discretisation, element: Element, index: Count, memory: Memory, past: Past
) -> Past:
    """`past` plus that of the swept terms. Only the blocks before element `index` are read."""

    def term(block: _Block) -> Past:
        columns = Columns.of(system, read(memory.blocks, block.first + block.last))
        weights = _weights(system, element, memory, block)
        return integrals_from(system, weights, _with_omitted(system, columns))

    return sum_over(_sweep(system, element, index, memory), term, past, system.reversible)


def spread_over_blocks(
    system: Discretisation, element: Element, index: Count, memory: Memory, cotangent: Array
) -> Memory:
    """The transpose of `with_swept` for one column: adds to the blocks that it would read."""
    walk = _sweep(system, element, index, memory)

    def turn(carry: tuple[_Block, Array]) -> tuple[_Block, Array]:
        block, blocks = walk.advance(carry[0]), carry[1]
        weights, place = _weights(system, element, memory, block).values, block.first + block.last
        so_far, forward = read(blocks, place), functools.partial(weighted, system.equation, weights)
        return block, write(blocks, place, so_far + jax.vjp(forward, so_far)[1](cotangent)[0])

    blocks = while_loop(lambda carry: walk.more(carry[0]), turn, (walk.start, memory.blocks))[1]
    return memory._replace(blocks=blocks)


def _with_omitted(system: Discretisation, block: Columns) -> Columns:
    """Add a block's two highest terms to its column of shared errors.

    Both solves leave out what lies above a block's degree, and those terms show how much that is.
    """
    if not system.follows_shared_errors:
        return block
    assert block.carried is not None
    top = block.audited_g @ system.method.top_terms
    return block._replace(carried=block.carried + only(system, "shared_error", top))


def _weights(system: Discretisation, element: Element, memory: Memory, block: _Block) -> Weights:
    start, end = read(memory.edges, block.first), read(memory.edges, block.last + 1)
    source = Source(start, end - start, element.start - end)
    return source_weights(system, element, source, block.cut)


def _sweep(system: Discretisation, element: Element, index: Count, memory: Memory) -> Walk:
    """The blocks that cover the past, from the latest to the earliest that the kernel reaches."""
    terms, edges = [system.equation.terms[number] for number in system.swept], memory.edges
    counts = 2 ** np.arange((len(edges) - 2).bit_length(), dtype=np.int32)
    margin = 2 * jnp.abs(element.nudge).max() if swept_ends(system) else 0

    def more(block: _Block) -> Array:
        ends = [term.end for term in terms if term.end is not None]
        if len(ends) < len(terms):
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
    for_block, for_element = system.widest_panel, jnp.array(np.inf, equation.real)
    if system.pieces is not None:
        room = functools.partial(
            system.pieces.widest_panel, gap, gap + element.width, equation.length
        )
        for_block = jnp.minimum(for_block, room())
        for_element = room(_GAUSS_GAIN if equation.convolution else 1)
    for delay in swept_ends(system):
        ahead = (delay > 0) & (delay > gap - margin)
        clear = jnp.where(ahead, delay - margin - gap - element.width, np.inf)
        for_block, for_element = jnp.minimum(for_block, clear), jnp.minimum(for_element, clear)
    if equation.singular:
        for_element = jnp.minimum(for_element, gap / _NEAR)
    # A kernel of both t and s is checked only along a few lines, which do not show how it behaves
    # near s = t. So for such a kernel, as for a singular one, no block is wider than its distance
    # from the present.
    if equation.singular or any(term.uses_t and term.uses_s for term in equation.terms):
        for_block = jnp.minimum(for_block, gap)
    return for_block, for_element
