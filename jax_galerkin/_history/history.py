"""The integral over earlier elements, in time proportional to the logarithm of their number.

Where the kernel is a polynomial across a block of elements, the projection of g on that block gives
the same integral as g itself, however g oscillates. So the past is swept from the present backward,
each time with the largest block on which the kernel is smooth.

A constant kernel needs no sweep. Without a window it has `running_sums`. With one, only the
elements under the window's ends are read, and the rest is the difference of two totals.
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
from .._element.mesh import element_containing
from .._equation.products import kernel_times, weighted, weighted_entries
from . import lookups
from .memory import Memory, place_of
from .panels import Source, Weights, constant_layers, panel_weights, source_weights, swept_ends

# An earlier element needs no graded panels if its distance from the singularity is at least this
# share of its width.
_NEAR = 0.4
# On a single element g is a polynomial, so the Gauss rule integrates a kernel of higher degree than
# it can interpolate. An element may therefore be this many times wider than a block.
_GAUSS_GAIN = 1.5
# The auditor's columns are g, the responses to rounding, the response to errors that both solves
# share, that to the errors of earlier elements under local control, and the change along the probe.
# The last three are there only where they are needed.
ROUNDING_COLUMNS = 2
SHARED_COLUMN = 1 + ROUNDING_COLUMNS


def earlier_errors_column(system: Discretisation) -> int:
    return SHARED_COLUMN + system.follows_shared_errors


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
    past = no_past(system, memory.blocks.shape[1])
    if len(memory.edges) == 2:
        return past

    def term(block: _Block) -> Past:
        values = read(memory.blocks, block.first + block.last)
        weights = _weights(system, element, memory, block)
        return _integrals_from(system, weights, _with_omitted(system, values))

    if system.swept:
        past = sum_over(_sweep(system, element, index, memory), term, past, system.reversible)
    for number in system.windowed:
        past = _with_window(system, element, index, memory, number, past)
    if system.equation.lookups is None:
        return past
    looked_up = system.method.each(lookups.past_values(system, element, index, memory))
    parts = zip(past.values, looked_up, (slice(1), slice(1, -1)), strict=False)
    margins = [(0, system.layers - 1), (0, 0), (0, 0), (0, 0)]
    return past._replace(
        values=[x + jnp.pad(y[None, :, columns], margins) for x, y, columns in parts]
    )


def _with_window(
    system: Discretisation, element: Element, index: Count, memory: Memory, number: int, past: Past
) -> Past:
    """`past` plus that of a constant term with a window."""
    equation, edges = system.equation, memory.edges
    term, margin = equation.terms[number], 2 * jnp.abs(element.nudge).max()
    never = jnp.array(np.inf, equation.real)
    near, far = 0 * margin if term.start is None else term.start, term.end
    far = never if far is None else far
    early, late = element.start - margin, element.start + element.width + margin
    offsets = jnp.stack([early - far, late - far, early - near, late - near])
    holding = jnp.where(offsets < 0, -1, element_containing(edges, offsets))
    oldest, before, after, newest = jnp.minimum(holding, index - 1)
    # The elements from `before + 1` to `after - 1` lie inside the window for every node.
    after = jnp.maximum(index if term.start is None else after, before + 1)
    assert memory.totals is not None
    inside = (read(memory.totals, after) - read(memory.totals, before + 1)).sum(axis=0)
    weights = Weights(
        constant_layers(system, number), jnp.zeros(equation.kernel_shape, never.dtype)
    )
    past = jax.tree.map(jnp.add, past, _integrals_from(system, weights, inside[..., None]))

    def following(source: Array) -> Array:
        return jnp.where(source == before, after, source + 1)

    def at_an_end(source: Array) -> Past:
        start, end = read(edges, source), read(edges, source + 1)
        stretch = Source(start, end - start, element.start - end)
        weights = panel_weights(system, element, stretch, [number], (-never, never))
        return _integrals_from(system, weights, read(memory.blocks, place_of(system, source)))

    walk = Walk(jnp.maximum(oldest, 0) - 1, lambda source: following(source) <= newest, following)
    return sum_over(walk, at_an_end, past, reversible=False)


def spread_over_past(
    system: Discretisation, element: Element, index: Count, memory: Memory, cotangent: Array
) -> Memory:
    """The transpose of `past_integrals` for one column: adds to the blocks that it would read."""
    if len(memory.edges) == 2:
        return memory
    if system.equation.lookups is not None:
        memory = lookups.spread_values(system, element, index, memory, cotangent[0, :, 0])
    walk = _sweep(system, element, index, memory)

    def turn(carry: tuple[_Block, Array]) -> tuple[_Block, Array]:
        block, blocks = walk.advance(carry[0]), carry[1]
        weights, place = _weights(system, element, memory, block).values, block.first + block.last
        so_far, forward = read(blocks, place), functools.partial(weighted, system.equation, weights)
        return block, write(blocks, place, so_far + jax.vjp(forward, so_far)[1](cotangent)[0])

    blocks = while_loop(lambda carry: walk.more(carry[0]), turn, (walk.start, memory.blocks))[1]
    return memory._replace(blocks=blocks)


def _with_omitted(system: Discretisation, block: Array) -> Array:
    """Add a block's two highest terms to its column of shared errors.

    Both solves leave out what lies above a block's degree, and those terms show how much that is.
    """
    if not system.follows_shared_errors:
        return block
    top = block[1] @ system.method.top_terms
    return block + (np.arange(len(block)) == 1 + SHARED_COLUMN)[:, None, None] * top


def _integrals_from(system: Discretisation, weights: Weights, block: Array) -> Past:
    equation, parts = system.equation, system.method.each(weights.values, -2)
    values = [
        weighted(equation, part, columns)
        for part, columns in zip(parts, (block[:1], block[1:-1]), strict=False)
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
