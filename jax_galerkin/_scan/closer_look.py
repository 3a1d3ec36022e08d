"""Sampling more closely wherever a function's levels say that a scan may have missed something.

A window of samples walks from the first such gap of the scan to the last. It narrows until no gap
in it can hide anything, and then widens again. A level is only a place to look: what counts is how
far the function is from what the scan showed, so the knots of a smooth table count for nothing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored
from .._backend.loops import until
from .._backend.reductions import Largest, reduced
from .._element.mesh import element_containing
from .._element.scanning import SCAN_POINTS, sampling_noise
from .._equation.equation import finite
from .._galerkin.basis import interpolation, lagrange_values
from .._trace.levels import Levels
from .._trace.resolution import gaps_per_piece, may_hide
from .._trace.rounding import PHASES, jittered, noise_of

_GAPS = 128  # in a window
_BLOCK = 16  # gaps of a scan that are walked together or not at all
_WIDEST_GAP = 1 / SCAN_POINTS
_LEAST_NARROWING = 4  # for a window in which every gap may hide something
# A gap is at most half of the last window, so the end of a pulse falls in a small part of its area.
_MOST_WIDENING = _GAPS / 2
_SHARE_OF_PIECE = 0.9
# A window passes 100 knots of a table, or a sixteenth of the way to a switch and back. What is left
# after this many is for the next element, so that an element that will be rejected costs little.
_MOST_WINDOWS = 2048
# A function that cannot be read is sampled at this many points of the interval.
_OPAQUE_POINTS = 4096
_NOISE_TO_TWIN = 2  # the rounding in a value, over its distance from its twin
# Between two points of the scan, a smooth misfit leaves the chord by less than this share. Near the
# start, a power or a layer bends more: its scale is the distance from there.
_BEND = 0.05
_TALLER = 2  # a later feature takes the place of an earlier one if it is this much taller

HoldsBack = Callable[[Array], Array | bool]  # as in `Discretisation`


class Line(NamedTuple):
    """A function along a line whose places run from 0 to 1. Places lie along the last axis."""

    # The function's arguments at some places, given the Lagrange polynomials of the nodes there.
    path: Callable[[Array, Array], tuple[Array, ...]]
    sample: Callable[..., Array]  # of those arguments
    levels: Callable[..., Levels]  # of the phase of a twin, and those arguments
    scanned: Levels  # those at the points of the scan
    distance: Array  # of the line's start from time zero, in its own lengths
    opaque_share: Array | None  # its length over the interval's, if it has an opaque part
    # Where the scan's samples truly lay, if they were kept off the ends. A level would otherwise
    # seem to bend there, just where it meets its threshold at a breakpoint.
    places: Array | None = None


class Hidden(NamedTuple):
    """What lay between the points of a scan, for each entry of a function."""

    height: Array
    area: Array  # the largest size of its integral from the start of the line
    place: Array  # of the tallest feature
    span: Array  # the area of that feature over its height

    def in_value(self) -> "Hidden":
        """Of a function in layers: what lay in the function itself."""
        return Hidden(*(x[0] for x in self))

    def change_height(self) -> Array:
        """The height of what lay in its change along the probe, or zero."""
        return self.height[1:].sum(axis=0)


class Sighting(NamedTuple):
    """Where the feature lies that stands out most among all entries of a function."""

    contrast: Array  # its height, as a share of that and the size of its entry together
    place: Array
    span: Array


def sighting_of(hidden: Hidden, samples: Array) -> Sighting:
    """`hidden` has layers, and `samples` are the scan's samples of the first."""
    size = jnp.abs(samples).max(axis=-1)
    contrast = finite(hidden.height / (hidden.height + size[None])).ravel()
    best = jnp.argmax(contrast)
    return Sighting(contrast[best], hidden.place.ravel()[best], hidden.span.ravel()[best])


class _Walk(NamedTuple):
    start: Array
    gap: Array
    growth: Array
    windows: Array
    integral: Array
    hidden: Hidden
    done: Array


def look_closer(
    line: Line, x: np.ndarray, samples: Array, nodes: np.ndarray, holds_back: HoldsBack
) -> Hidden:
    """`samples` are those of the scan, at `x`. The function is near its polynomial at `nodes`."""
    real = np.finfo(samples.dtype)
    points = jnp.asarray(x, real.dtype)

    def doubtful(places: Array, levels: Levels, twins: Levels | None) -> Array:
        gaps = jnp.maximum(jnp.diff(places), real.tiny)
        hides = may_hide(levels, twins, gaps, rounding(places[1:]))
        if line.opaque_share is None:
            return hides
        return hides | (gaps * line.opaque_share * _OPAQUE_POINTS > 1)

    def rounding(place: Array) -> Array:
        return real.eps * (line.distance + place + real.eps**0.5)

    def departure(places: Array, basis: Array, twins: Array) -> tuple[Array, Array]:
        """From what the scan showed, and from the window's chord, which sees fainter things."""
        at_nodes, between = jnp.split(finite(twins[0]), [len(nodes)], axis=-1)
        misfits = samples - at_nodes @ interpolation(nodes, x).T.astype(real.dtype)
        cell = jnp.minimum(element_containing(points, places), len(x) - 2)
        low, high, left, right = (
            y.at[..., cell + i].get(mode="promise_in_bounds")
            for y in (points, misfits)
            for i in (0, 1)
        )
        chord = left + (right - left) * finite((places - low) / (high - low))
        distance = between - (at_nodes @ basis.T)[..., len(nodes) :] - chord
        noise = _NOISE_TO_TWIN * (noise_of(twins) + real.eps * jnp.abs(twins[0]))
        at_nodes_noise = _NOISE_TO_TWIN * noise[..., : len(nodes)].max(axis=-1)
        of_time = sampling_noise(at_nodes, line.distance + 1, jnp.ones((), real.dtype))
        noise = noise[..., len(nodes) :] + (at_nodes_noise + of_time)[..., None]
        bend = (_BEND + (1 - low / high) ** 2) * (jnp.abs(left) + jnp.abs(right))
        cells = (places[-1] - places[0]) / jnp.minimum(high - low, places[-1])
        local = jnp.abs(distance - _chord_of(distance)) - noise - _chord_of(noise)
        local = jnp.where(cell[0] == cell[-1], local - bend * cells**2, 0)
        beyond = jnp.sign(distance) * jnp.maximum(jnp.abs(distance) - bend - noise, 0)
        return finite(beyond), finite(jnp.maximum(local, 0))

    def is_short(place: Array) -> Array:
        return place < end - rounding(end)

    def step(old: _Walk, _: tuple) -> tuple[_Walk, tuple]:
        gap = jnp.minimum(old.gap, (end - old.start) / _GAPS)
        places = old.start + gap * np.arange(_GAPS + 1, dtype=real.dtype)
        with_nodes = jnp.concatenate([nodes.astype(real.dtype), places])
        basis = lagrange_values(with_nodes, nodes)
        arguments = line.path(with_nodes, basis)

        def look(phase: Array) -> tuple[Array, Levels]:
            levels = line.levels(phase, *arguments)
            levels = jax.tree.map(lambda y: y[:, len(nodes) :], levels)
            return stored(jittered(line.sample, phase, *arguments)), levels

        values, twins = jax.vmap(look)(jnp.asarray(PHASES, real.dtype))
        levels = jax.tree.map(lambda y: y[0], twins)
        hides = doubtful(places, levels, twins) & (gap > rounding(old.start))

        # The walk advances to the first doubtful gap, and the next window spans the run of them.
        number = np.arange(_GAPS, dtype=real.dtype)
        ends_run = hides & ~jnp.append(hides[1:], False)
        columns = jnp.where(hides, number, _GAPS), jnp.where(ends_run, number, _GAPS)
        least = reduced(*(Largest(-y) for y in (*columns, gaps_per_piece(levels))))
        passed, last, per_piece = map(jnp.negative, least)
        run = last + 1 - passed
        narrower = gap * jnp.minimum((run + 1) / _GAPS, 1 / _LEAST_NARROWING)
        clear, start = passed == _GAPS, old.start + passed * gap
        # In a table, the right gap is known: a little less than one piece.
        in_table = _SHARE_OF_PIECE * gap * per_piece
        following = jnp.where(in_table < _SHARE_OF_PIECE * gap, in_table, narrower)
        following = jnp.where(clear, jnp.minimum(old.growth * gap, in_table), following)

        departures = departure(places, basis, values)
        parts, local = (stored(jnp.where(number < passed, y[..., 1:], 0)) for y in departures)
        sums = parts @ np.tri(_GAPS, dtype=real.dtype).T
        integrals = old.integral[..., None] + gap * sums
        sizes, known = jnp.maximum(jnp.abs(parts), local), old.hidden
        height, area, own_area = reduced(*(Largest(jnp.abs(y)) for y in (sizes, integrals, sums)))
        peak = old.start + gap * (1 + jnp.argmax(sizes, axis=-1)).astype(real.dtype)
        taller = height > _TALLER * known.height
        hidden = Hidden(
            height=jnp.maximum(known.height, height),
            area=jnp.maximum(known.area, area),
            place=jnp.where(taller, peak, known.place),
            span=jnp.where(taller, gap * jnp.maximum(own_area / height, 1), known.span),
        )
        return _Walk(
            start=start,
            gap=jnp.clip(following, rounding(start) / 2, _WIDEST_GAP),
            growth=jnp.where(clear, jnp.minimum(old.growth**2, _MOST_WIDENING), 2),
            windows=old.windows + 1,
            integral=integrals[..., -1],
            hidden=hidden,
            done=~is_short(start) | (old.windows >= _MOST_WINDOWS) | holds_back(old.windows),
        ), ()

    # Sums over blocks of gaps are far quicker in a family than a search for the first and the last.
    blocks = np.arange(len(x) - 1)[:, None] // _BLOCK == np.arange(math.ceil((len(x) - 1) / _BLOCK))
    hides = doubtful(points if line.places is None else line.places, line.scanned, None)
    hides = hides.astype(real.dtype) @ blocks.astype(real.dtype) > 0
    bounds = np.append(x[:-1:_BLOCK], x[-1]).astype(real.dtype)
    start, end = jnp.where(hides, bounds[:-1], 1).min(), jnp.where(hides, bounds[1:], 0).max()
    zero = jnp.zeros(samples.shape[:-1], real.dtype)
    first = _Walk(
        start=start,
        gap=0 * start + _WIDEST_GAP,
        growth=0 * start + 2,
        windows=jnp.int32(0),
        integral=zero.astype(samples.dtype),
        hidden=Hidden(zero, zero, zero, zero),
        done=(start >= end) | holds_back(jnp.int32(0)),
    )
    last = until(lambda walk: walk.done, step, first, (), real.dtype)[0]
    # Anything at all may lie where the walk did not get to.
    unknown = Hidden(real.max**0.5, real.max**0.5, last.start, rounding(last.start))
    gave_up = is_short(last.start)
    return Hidden(*(jnp.where(gave_up, *pair) for pair in zip(unknown, last.hidden, strict=True)))


def _chord_of(window: Array) -> Array:
    along = np.linspace(0, 1, _GAPS + 1, dtype=window.dtype)
    return window[..., :1] * (1 - along) + window[..., -1:] * along
