"""The integral over earlier elements, and the graded panels of the current one."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.fusion import stored
from .._backend.loops import Count, loop_sum, read
from .element import Discretisation, Element, diagonal_depth, weighted_kernel
from .grading import RATIO, panel_count

# An element further away than this share of its width needs no grading.
NEAR = 0.4


class Past(NamedTuple):
    """Integrals at the test nodes, for the kernel and each of its derivatives."""

    values: Array  # (order + 1, r, columns, tests), for each column of coefficients
    sizes: Array  # (order + 1, r, r, tests): Σ |k_ab| |y_b|, which bounds their rounding


def history(
    system: Discretisation, element: Element, index: Count, edges: Array, coefficients: Array
) -> tuple[Past | None, Array | None]:
    """The past of element `index`, and the terms of its own graded panels.

    `coefficients` is (elements, columns, r, n). Only the elements before `index` are read.
    """
    if not system.scheme.graded:
        return None, None
    first_near = _first_near(system, element, index, edges)
    near, own = _near(system, element, index, first_near, edges, coefficients)
    if len(coefficients) == 1:
        return None, own
    far = _far(system, element, first_near, edges, coefficients)
    return Past(near.values + far.values, near.sizes + far.sizes), own


def _first_near(system: Discretisation, element: Element, index: Count, edges: Array) -> Array:
    edges, start = lax.stop_gradient((edges, element.start))
    widths = edges[1:] - edges[:-1]
    near = start - edges[1:] < NEAR * widths
    if not system.scheme.singular:
        assert element.smooth_lag is not None
        near &= widths > element.smooth_lag
    if system.splitting is not None:
        near |= ~system.splitting.fits(widths, start - edges[1:])
    return jnp.minimum(
        index, jnp.min(jnp.where(near, jnp.arange(len(widths), dtype=jnp.int32), len(widths)))
    )


def _far(
    system: Discretisation, element: Element, count: Array, edges: Array, coefficients: Array
) -> Past:
    """One Gauss panel for each of the first `count` elements, several elements at a time."""
    scheme, r = system.scheme, system.equation.size
    nodes, weights = scheme.rule
    group = max(1, min(8, len(coefficients) - 1, 2**14 // (r * r * scheme.tests * scheme.points)))

    def term(turn: Array) -> Past:
        wanted = turn * group + jnp.arange(group, dtype=jnp.int32)
        source = jnp.clip(count - 1, 0, wanted)
        width = (edges[source + 1] - edges[source])[:, None]
        back = jnp.maximum(element.start - edges[source + 1], 0)[:, None] + width * nodes
        lag = (element.width * scheme.test_nodes)[:, None] + back.ravel()
        s = system.equation.t0 + (edges[source + 1][:, None] - width * nodes).ravel()
        terms = weighted_kernel(system, element.t, lag, (width * weights).ravel(), s)
        samples = jnp.where((wanted < count)[:, None, None, None], coefficients[source], 0)
        samples = jnp.moveaxis(samples @ scheme.to_samples, 0, 2).reshape(-1, r, group * len(nodes))
        return applied(terms, samples)

    return loop_sum(term, (count + group - 1) // group)


def applied(block: Array, values: Array) -> Past:
    """Apply (order + 1, r, r, tests, m) to values of shape (columns, r, m)."""
    magnitudes = jnp.abs(lax.stop_gradient(block)), jnp.abs(lax.stop_gradient(values[0]))
    return Past(
        jnp.einsum("labpm,cbm->lacp", block, values), jnp.einsum("labpm,bm->labp", *magnitudes)
    )


def _near(
    system: Discretisation,
    element: Element,
    index: Count,
    first: Array,
    edges: Array,
    coefficients: Array,
) -> tuple[Past, Array]:
    def term(turn: Array) -> tuple[Past, Array]:
        source = first + turn
        own = source == index
        start, end = edges[source], edges[source + 1]
        width = jnp.where(own, element.width, end - start)
        terms = graded_terms(system, element, own, element.start - end, width)
        samples = jnp.where(own, 0, read(coefficients, source)) @ system.scheme.to_samples
        return applied(jnp.where(own, 0, terms), samples), jnp.where(own, terms, 0)

    return loop_sum(term, index - first + (diagonal_depth(element) > 0))


def graded_terms(
    system: Discretisation, element: Element, own: Array, gap: Array, width: Array
) -> Array:
    """A rule whose panels shrink toward s = t, as weights on the points of one Gauss rule.

    The source is an element of this `width` that ends `gap` before `element` starts. Or it is the
    element's `own` stretch up to each test node, less the panel that touches s = t. Places in the
    source count backward from its end, as shares of its length.
    Shape (order + 1, r, r, tests, points).
    """
    scheme = system.scheme
    nodes, weights = scheme.rule
    ahead = (element.width * scheme.test_nodes)[:, None]
    length, distance = jnp.where(own, ahead, width), jnp.where(own, 0, gap + ahead)

    # Panel edges are geometric in the distance from a focus: s = t, or the kernel's smooth lag.
    depth = diagonal_depth(element)
    focus = distance[0, 0] / width
    if not scheme.singular:
        assert element.smooth_lag is not None
        focus = jnp.maximum(focus, jnp.minimum(element.smooth_lag / width, 1) / (RATIO - 1))
    focus = lax.stop_gradient(jnp.where(own, RATIO ** -depth.astype(scheme.dtype), focus))
    first = jnp.where(own, focus, 0)
    ratio = 1 + (1 - first) / focus
    count = jnp.where(own, depth, jnp.maximum(panel_count(ratio), 1))
    if system.splitting is not None:
        lags = distance[0, 0], distance[-1, 0] + width
        extent = width * (1 + focus - first)
        count = jnp.maximum(count, system.splitting.pieces(jnp.log(ratio), *lags, extent))
    growth = jnp.log(ratio) / jnp.maximum(count, 1).astype(scheme.dtype)

    def panel(number: Array) -> Array:
        ends = (number + np.arange(2, dtype=np.int32)).astype(scheme.dtype)
        low, high = stored(jnp.where(ends < count, first + focus * jnp.expm1(growth * ends), 1))
        places = low + (high - low) * nodes
        lag = distance + length * places
        terms = weighted_kernel(system, element.t, lag, length * ((high - low) * weights))
        return terms @ scheme.rule_basis(places)

    return loop_sum(panel, count)
