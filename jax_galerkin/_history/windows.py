"""The past of a constant kernel with a window.

Only the elements under the window's ends are read. The rest is the difference of two totals.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import Count, read
from .._backend.walks import Walk, sum_over
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.mesh import element_containing
from .columns import Columns
from .memory import Memory, place_of
from .panels import Source, constant_layers, panel_weights
from .past import Past, Weights, integrals_from


def with_window(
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
    whole = integrals_from(system, weights, Columns.of(system, inside[..., None]))
    past = jax.tree.map(jnp.add, past, whole)

    def following(source: Array) -> Array:
        return jnp.where(source == before, after, source + 1)

    def at_an_end(source: Array) -> Past:
        start, end = read(edges, source), read(edges, source + 1)
        stretch = Source(start, end - start, element.start - end)
        weights = panel_weights(system, element, stretch, [number], (-never, never))
        block = read(memory.blocks, place_of(system, source))
        return integrals_from(system, weights, Columns.of(system, block))

    walk = Walk(jnp.maximum(oldest, 0) - 1, lambda source: following(source) <= newest, following)
    return sum_over(walk, at_an_end, past, reversible=False)
