"""The cubic splines in which y is sought. Times are measured from t0, in lengths of the record."""

import jax.numpy as jnp
import numpy as np
from jax import Array

DEGREE = 3
# A short record gets an interval for each sample, and a long one for every second sample. The
# limit is there because the work grows as the cube of their number.
_SHORT_RECORD, _MOST_INTERVALS = 128, 400


def knots_for(places: Array) -> Array:
    """Knots from 0 to 1. Half of them follow the samples, and half are spread evenly.

    The first half resolve what dense samples can show, and the second let the band widen in a gap.
    """
    samples = len(places)
    intervals = min(samples - 1, max(_SHORT_RECORD, samples // 2), _MOST_INTERVALS)
    places = jnp.concatenate([jnp.zeros(1, places.dtype), places])
    rank = (jnp.arange(samples + 1) - (places[1] == 0)).clip(0).astype(places.dtype)
    even = jnp.linspace(0, 1, intervals + 1, dtype=places.dtype)
    inner = jnp.interp(even[1:-1], (rank / rank[-1] + places) / 2, places)
    return jnp.concatenate([even[:1], inner, even[-1:]])


def with_midpoints(knots: Array) -> Array:
    pairs = jnp.stack([knots[:-1], (knots[:-1] + knots[1:]) / 2], axis=-1)
    return jnp.append(pairs.ravel(), knots[-1])


def interval_of(knots: Array, x: Array) -> Array:
    return jnp.clip(jnp.searchsorted(knots, x, side="right") - 1, 0, len(knots) - 2)


def local_splines(knots: Array, interval: Array, x: Array) -> list[Array]:
    """At x, the four B-splines that are not zero on an interval, by de Boor's recurrence.

    The first has the interval's number. None is negative there, and together they sum to 1.
    """

    def knot(shift: int) -> Array:
        return knots[jnp.clip(interval + shift, 0, len(knots) - 1)]

    values = [jnp.ones_like(x)]
    for degree in range(1, DEGREE + 1):
        raised = [jnp.zeros_like(x)]
        for j, value in enumerate(values):
            left, right = knot(j + 1 - degree), knot(j + 1)
            share = value * (1 / (right - left))
            raised[-1:] = [raised[-1] + (right - x) * share, (x - left) * share]
        values = raised
    return values


def spline_values(knots: Array, coefficients: Array, x: Array) -> Array:
    """The splines whose coefficients lie along the last axis. The axes of x take its place."""
    interval = interval_of(knots, x)
    splines = local_splines(knots, interval, x)
    terms = [coefficients[..., interval + j] * spline for j, spline in enumerate(splines)]
    return sum(terms[1:], terms[0])


def areas(knots: Array) -> Array:
    """The integral of each B-spline."""
    padded = jnp.pad(knots, DEGREE, mode="edge")
    return (padded[DEGREE + 1 :] - padded[: -DEGREE - 1]) / (DEGREE + 1)


def from_curvature(knots: Array) -> Array:
    """The matrix that takes y(0), y'(0) and one curvature for each knot to B-spline coefficients.

    The curvatures are y'' times the roots of the trapezoidal weights, so that the sum of their
    squares is the roughness ∫ y''². No large matrix of differences is then ever formed.
    """
    padded = jnp.pad(knots, DEGREE, mode="edge")
    trapezoid, steps = (padded[4:-2] - padded[2:-4]) / 2, (padded[4:-1] - padded[1:-4]) / 3
    slopes = np.tri(len(steps), dtype=knots.dtype) * jnp.append(1, jnp.sqrt(trapezoid))
    rises = jnp.pad(jnp.cumsum(steps[:, None] * slopes, axis=0), ((1, 0), (0, 0)))
    return jnp.pad(rises, ((0, 0), (1, 0)), constant_values=1)
