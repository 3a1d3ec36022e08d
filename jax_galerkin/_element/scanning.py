"""Telling from many samples whether a function is a polynomial.

The samples are projected on the first few polynomials above a given degree. For a smooth function
that gives its next coefficients. A jump, a kink, or a pulse that meets a single sample shows in all
of them.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored
from .._equation.equation import Equation, finite
from .._galerkin.basis import legendre_table
from .discretisation import Discretisation, Probe

SCAN_POINTS = 256  # on an element or a range of lags. `closer_look` sees to what is narrower.
# How many coefficients are summed, so that no symmetry, and no zero of one polynomial, hides a
# feature.
_COEFFICIENTS = 3
# Powers of 1/4 at which to look toward lag zero. Far down only power laws and thin layers are left.
_DEPTHS = np.array([*np.arange(4, 31, 1.5), 32, 36, 40, 48, 56, 64, 80, 104])
# Shares of an element at which to look toward its start. A pulse such as t exp(-t / w) has no level
# to betray it, but can lie nowhere else.
_EARLY = 8.0 ** -np.arange(4, 13)
# The noise that is assumed in a sample: this many roundings of its value, and of its time.
_VALUE_NOISE, _TIME_NOISE = 32, 16
NOISE_IN_MEAN = 1 / 16  # the share of that noise which is left in a mean of the samples
# To see whether a jump moves with a parameter, the parameter is moved by a share of itself between
# these bounds.
LEAST_MOVE, _MOST_MOVE = 100, 1e-5  # in roundings, and as a share
_MOVES = np.array([-8, -1, 0, 1, 8])
HELD_S_SHARE = 0.37  # while a scan moves t, s is held at this share of the past
_NEAR_LAG = 1 / 16  # a second scan along s is made at this share of the lag that weighs most


@functools.cache
def scan_points(
    count: int, degree: int, eps: float, toward_zero: bool = False, nodes: tuple[float, ...] = ()
) -> np.ndarray:
    """Even points of [0, 1], and more toward the ends, where polynomials of high degree vary.

    Each of the `nodes` lies about midway between two points. A node on a point would meet the foot
    of a pulse just as that point does, and the pulse would pass for one that the nodes have seen.
    """
    even, inner = [], [node for node in nodes if eps < node < 1 - eps]
    for low, high in itertools.pairwise([0, *inner, 1]):
        cells = math.ceil((high - low) * max(count, 4 * degree))
        even.append(low + (high - low) * (np.arange(cells) + 0.5) / cells)
    ends = np.sin(np.linspace(0, np.pi / 2, degree + 4)) ** 2
    deep = (
        4.0 ** -_DEPTHS[eps**4 < 4.0**-_DEPTHS] if toward_zero else [eps**2, *_EARLY[eps < _EARLY]]
    )
    return np.unique(np.concatenate([*even, ends[1:], deep]))


def cell_widths(x: np.ndarray) -> np.ndarray:
    """The share of [0, 1] that is nearest to each point, which is its weight in a mean."""
    return np.diff(np.concatenate([[0], (x[1:] + x[:-1]) / 2, [1]]))


@functools.cache
def _projection(x_bytes: bytes, degree: int, integral: bool) -> np.ndarray:
    x = np.frombuffer(x_bytes)
    root = np.sqrt(cell_widths(x) if integral else np.ones_like(x))[:, None]
    return root * np.linalg.qr(root * legendre_table(x, degree + _COEFFICIENTS))[0][:, degree:]


def roughness(samples: Array, x: np.ndarray, degree: int, *, integral: bool) -> Array:
    """How far samples at x, along the last axis, are from a polynomial below this degree.

    It measures the mean of the difference if `integral`, and otherwise about its largest value.
    """
    table = _projection(x.tobytes(), degree, integral).astype(np.finfo(samples.dtype).dtype)
    return jnp.abs(samples @ table).sum(axis=-1)


def sampling_noise(samples: Array, largest_time: Array, width: Array) -> Array:
    """The roughness that rounding explains in samples across `width`, at |t| <= `largest_time`."""
    # A few samples give the size well enough, and spare a pass over all of them.
    few = samples[..., :: max(1, samples.shape[-1] // 16)]
    swing = jnp.abs(few - samples[..., -1:]).max(axis=-1)
    height = swing + jnp.abs(samples[..., -1])
    slope = jnp.where(width > 0, swing / width, 0)
    return float(np.finfo(samples.dtype).eps) * (
        _VALUE_NOISE * height + _TIME_NOISE * largest_time * slope
    )


def trial_move(share: Array) -> Array:
    """The share of itself by which a parameter is moved, to see whether a jump moves with it.

    `share` is the width that the samples span, over their distance from zero.
    """
    eps = float(np.finfo(share.dtype).eps)
    return jnp.clip(share / 64, LEAST_MOVE * eps, max(_MOST_MOVE, LEAST_MOVE * eps))


def lower_orders(probe: Probe, sample: Callable[[Equation, Array], Array], share: Any) -> Array:
    """What must not jump as the parameters move, or autodiff would miss the effect of that jump.

    For a first derivative it is the function, and for a second one its change too.
    """
    return jnp.stack(probe.series(sample, probe.order - 1, share))


def jumps_along(sample: Callable[[Array], Array], real: np.dtype, watched: Array | bool) -> Array:
    """Whether some sample that is `watched` jumps as the argument goes from -1 to 1.

    The second difference of a jump does not grow with the step, as that of a kink or of anything
    smooth does.
    """
    samples = stored(jax.vmap(sample)(jnp.asarray(_MOVES, real)))
    differences = jnp.stack([samples[1] + samples[3], samples[0] + samples[4]]) - 2 * samples[2]
    short, long = jnp.where(watched, finite(jnp.abs(differences)), 0).max(axis=-1)
    # Where a parameter is zero, the moved samples and their rounding can dwarf the function.
    eps, sizes = float(np.finfo(real).eps), finite(jnp.abs(samples)).max(axis=-1)
    noise = eps**0.5 * sizes[2] + _VALUE_NOISE * eps * sizes[1]
    return jnp.any((short > long / 2) & (short > noise))


def held_lags(system: Discretisation, number: int) -> Array:
    """Two lags, (2, 1), at which to follow a term along t or s."""
    equation = system.equation
    heaviest = equation.length / 2 if system.pieces is None else system.pieces.heaviest
    lags = heaviest * system.method.cast(np.array([[1], [_NEAR_LAG]]))
    if (spot := system.spots[number]) is not None:
        lags = spot.held(lags, spot.t - spot.s)
    return equation.terms[number].within_window(lags)


def held_times(system: Discretisation, number: int, end: Array, width: Array) -> Array:
    """Two values of t, (2, 1), at which to follow a term along a stretch of s with this `end`."""
    t1, spot = system.equation.t1, system.spots[number]
    t = jnp.stack([t1, jnp.minimum(end + width, t1)])[:, None]
    return t if spot is None else spot.held(t, spot.t, applies=spot.t >= end)
