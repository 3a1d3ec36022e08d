"""How finely the quadrature must be graded toward s = t.

The kernel is sampled once, on lags from the length of the interval down to almost nothing. That
gives, for each width of element, the longest lag over which one panel integrates it to rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._equation.equation import Equation, confine
from .._galerkin.basis import legendre_table
from .._galerkin.quadrature import gauss

RATIO = 4.0  # of the two ends of a graded panel, at most
_POINTS = 24
# Powers of RATIO. A Gauss panel sees a layer 16 times thinner than itself, and far down only
# power laws are left, which look the same at every scale.
_DEPTHS = np.array([*range(6), *range(6, 32, 2), 32, 36, 40, 48, 56, 64, 80, 104, 128])


class Grading(NamedTuple):
    widths: Array  # decreasing
    smooth_lags: Array  # for an element of each width; infinite if one panel always does
    smooth_below: Array  # on shorter lags the kernel is a polynomial, to rounding

    def smooth_lag(self, width: Array) -> Array:
        level = jnp.sum(self.widths[:-1] > width)
        return self.smooth_lags[level]


def grade(equation: Equation, used: Array) -> Grading:
    """`used` marks the rows of the kernel, and of its derivatives, that enter the integrals."""
    real, eps = equation.real, equation.eps
    shrink = RATIO**-_DEPTHS
    widths = equation.length * shrink[shrink > eps**5].astype(real)[: 16 if eps > 1e-10 else None]
    nodes, weights = gauss(_POINTS)
    last_two = (legendre_table(nodes, _POINTS) * weights[:, None])[:, -2:].astype(real)

    t = confine(equation.t0 + probe_offsets(equation, widths), equation.t0, equation.t1)
    width = jnp.tile(widths, len(t) // len(widths))
    samples = jnp.stack(
        equation.sample_before(t, width[:, None] * nodes.astype(real), len(used) - 1)
    )
    samples = jnp.where(used[:, :, None, None, None] & jnp.isfinite(samples), samples, 0)

    height = jnp.abs(samples).max(axis=-1)
    tail = jnp.abs(samples @ last_two).max(axis=-1)
    if not equation.convolution:
        # t - s is then known only to the rounding of t, which no grading removes.
        swing = jnp.abs(samples - samples[..., :1]).max(axis=-1)
        tail -= 8 * eps * jnp.abs(t) * (swing / width)
    weight = width if equation.alpha is None else width ** (1 - equation.alpha[..., None])
    error = (weight * tail).reshape(-1, len(widths))
    mass = (weight * height).reshape(-1, len(widths))

    rough_itself = jnp.any(error > 32 * eps * mass, axis=0)
    below = np.triu(np.ones((len(widths),) * 2, bool))
    mass = jnp.where(below, mass[:, None], 0).max(axis=-1)
    rough = jnp.any(error[:, None] > 32 * eps * mass[..., None], axis=0)
    next_width = jnp.append(widths[1:], widths[-1])
    smooth_lags = jnp.where(rough, 2 * next_width, jnp.inf).min(axis=-1)
    return Grading(widths, smooth_lags, jnp.where(rough_itself, next_width, jnp.inf).min())


def probe_offsets(equation: Equation, lags: Array) -> Array:
    """Early and late times, with room for each lag, at which to look at the kernel."""
    places = np.array([1.0] if equation.convolution else [0.05, 1.0], equation.real)
    return jnp.maximum(equation.length * places[:, None], lags).ravel()


def panel_count(ratio: Array) -> Array:
    """How many graded panels span lags in this ratio."""
    count = jnp.ceil(jnp.log(jnp.maximum(lax.stop_gradient(ratio), 1)) / float(np.log(RATIO)))
    return jnp.where(count <= 2 * _DEPTHS[-1].item(), count, 1).astype(jnp.int32)
