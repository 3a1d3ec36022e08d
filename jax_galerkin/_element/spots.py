"""A spot in the kernel: a feature that is narrow along t, along s and along the lag at once.

The scans follow lines on which the other arguments are held, and no such line need meet a spot. So
each level of the kernel is followed to its threshold and to its extreme, and the kernel is sampled
where those places cross. The scans then hold a line through the spot.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import repeat
from .._equation import readings
from .._equation.equation import Equation, finite
from .._trace.reading import Reading

_SIDE = 17  # points on each side of the grid that closes in on a level
_NARROWING = 4  # from one grid to the next, which so keeps two gaps on each side of the best point
_MOST_LEVELS = 12  # that are followed. The places at which they cross grow like the square of this.
_REACH = 0.04  # the share of the interval within which a spot must fall off. Nodes meet a wider one
# A spot stands out as much from the points at that distance as from those at twice the distance,
# or by at least this share. The top of a kink has a half, and that of a smooth hill a quarter.
_STANDS_OUT = 0.7
# Along t, along s and along t = s, which any stripe follows; and across.
_DIRECTIONS = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
# Rings around a point, each half as wide as the last. Up to `_SPAN` times the radius at which the
# kernel falls off, their points are too close for a ridge to pass between them.
_RINGS, _RING_POINTS, _SPAN = 30, 128, 16
_FLAT = 0.003  # on a ring around a spot, the kernel varies by less than this share of its height


class Spot(NamedTuple):
    t: Array
    s: Array
    found: Array
    alone: Array  # whether there is no other, which the scans could not follow too

    def held(self, usual: Array, own: Array, applies: Array | bool = True) -> Array:
        """Two values, (2, 1), at which to hold an argument. The second becomes the spot's own."""
        return jnp.where(np.array([[False], [True]]) & self.found & applies, own, usual)


def find_spot(equation: Equation, number: int) -> Spot | None:
    """The tallest spot of a term, or None if it cannot have one."""
    term = equation.terms[number]
    if term.uses_t + term.uses_s + term.uses_lag < 2:
        return None
    reading = readings.of_kernel(equation, number, t=True, s=True, lag=True)
    if not reading.has_levels:
        return None

    def arguments(t: Array, s: Array) -> tuple[Array, Array, Array]:
        """From shares of the interval."""
        lag = term.within_window(equation.length * jnp.maximum(t - s, 0))
        t, s = (equation.t0 + equation.length * jnp.clip(x, 0, 1) for x in (t, s))
        return t, equation.clamp_s(t, s), lag

    def sample(t: Array, s: Array) -> Array:
        return finite(term.sample(*arguments(t, s))[0]).reshape(-1, *t.shape)

    t, s = _crossings(*_places_of_levels(reading, arguments))
    steps = _REACH * np.array([0, -1, 1, -2, 2])[:, None, None] * _DIRECTIONS[None]
    around = (x[None] + steps[..., i].reshape(-1, 1).astype(x.dtype) for i, x in enumerate((t, s)))
    k = sample(*around).reshape(-1, *steps.shape[:2], len(t))
    near, far = (jnp.abs(k[:, i : i + 2] - k[:, :1]).min(axis=1) for i in (1, 3))
    noise = equation.eps**0.5 * jnp.abs(k).max(axis=(1, 2))
    # Where a stripe along t is added to one along s, each is found alone.
    product = jnp.abs(k[:, 0, 0] - k[:, 2, 0] - k[:, 2, 1] + k[:, 2, 2])
    height = jnp.minimum(near.min(axis=1), product)
    height = jnp.where(jnp.all(near > _STANDS_OUT * far, axis=1) & (height > noise), height, 0)
    height = jnp.where((s >= 0) & (s <= t) & (t <= 1), height.max(axis=0), 0)
    best = jnp.argmax(height)
    elsewhere = jnp.maximum(jnp.abs(t - t[best]), jnp.abs(s - s[best])) > _REACH
    others = jnp.where(elsewhere, height, 0)
    second = jnp.argmax(others)
    crowded = (others[second] > 0) & _is_an_island(sample, t[second], s[second], others[second])
    t, s, _ = arguments(t[best], s[best])
    return Spot(t, s, found=height[best] > 0, alone=~crowded)


def _is_an_island(
    sample: Callable[[Array, Array], Array], t: Array, s: Array, height: Array
) -> Array:
    """Whether the kernel is flat all around a peak. If not, it is on a ridge, which lines meet."""
    radii = np.append(0, 2 * _REACH * 0.5 ** np.arange(_RINGS)).astype(t.dtype)
    angles = np.linspace(0, 2 * np.pi, _RING_POINTS, endpoint=False, dtype=t.dtype)
    k = sample(t + np.outer(radii, np.cos(angles)), s + np.outer(radii, np.sin(angles)))
    fallen = jnp.abs(k - k[:, :1, :1]).max(axis=-1) > height / 2
    flat = jnp.abs(k - k[..., :1]).max(axis=-1) < _FLAT * height
    close = radii <= _SPAN * jnp.where(fallen, radii, np.inf).min(axis=-1, keepdims=True)
    return jnp.any(fallen & flat & close)


def _places_of_levels(reading: Reading, arguments: Callable[..., Any]) -> tuple[Array, ...]:
    """The t and s at which each level is nearest to its threshold, and furthest beyond it."""
    line = np.linspace(-1, 1, _SIDE, dtype=reading.real)
    grid = np.stack(np.meshgrid(line, line)).reshape(2, 1, -1)

    def distances(t: Array, s: Array) -> Array:
        """Signed, from each level to its threshold."""
        switches, ramps = readings.levels_along_lines(reading, None, *arguments(t, s))
        parts = [] if ramps is None else [ramps]
        if switches is not None:
            below, above = switches.value - switches.low, switches.value - switches.high
            parts.append(jnp.where(jnp.abs(below) < jnp.abs(above), below, above))
        return jnp.concatenate(parts)[:_MOST_LEVELS]

    middle = jnp.array([2 / 3, 1 / 3], reading.real)
    usual_sign = jnp.sign(distances(*middle[:, None, None]))

    def close_in(turn: Array, _: bool, centres: Array) -> Array:
        reach = (1 / _NARROWING) ** turn.astype(reading.real) * 2 / 3
        t, s = jnp.clip(centres[..., None] + reach * grid, 0, 1)
        points = jnp.stack([t, jnp.minimum(s, t)])
        each = jax.vmap(lambda t, s: distances(t[None], s[None]))(*points)
        own = jnp.diagonal(each.reshape(2, len(usual_sign), *each.shape[1:]), 0, 1, 2)
        scores = jnp.concatenate([jnp.abs(own[0]).T, usual_sign * own[1].T])
        best = jnp.argmin(jnp.where(jnp.isnan(scores), np.inf, scores), axis=1)
        return jnp.take_along_axis(points, best[None, :, None], axis=2)[..., 0]

    turns = int(-np.log(np.finfo(reading.real).eps) / np.log(_NARROWING))
    return tuple(repeat(turns, close_in, jnp.tile(middle[:, None], (1, 2 * len(usual_sign)))))


def _crossings(t: Array, s: Array) -> tuple[Array, ...]:
    """The points that take two of t, s and the lag from these places, or from between them."""

    def with_middles(x: Array) -> Array:
        x = jnp.sort(x)
        return jnp.append(x, (x[1:] + x[:-1]) / 2)

    t, s, lag = with_middles(t), with_middles(s), with_middles(t - s)
    pairs = [
        (t[:, None], s[None]),
        (t[:, None], t[:, None] - lag[None]),
        (s[None] + lag[:, None], s[None]),
    ]
    return tuple(jnp.stack([jnp.stack(jnp.broadcast_arrays(*x)) for x in pairs], 1).reshape(2, -1))
