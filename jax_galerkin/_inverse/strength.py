"""Choosing how strongly to smooth, from the samples alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_STRENGTHS = 128  # how many strengths are compared, about a quarter of a decade apart
# The largest is this many times the largest squared gain, where the estimate is a straight line.
_STRONGEST = 100
# The strength is at most this many times the likeliest, so that the fit still follows the samples.
_MOST_ADDED = 20
_NOISY_SHARE = 1 / 3  # the roughest modes, this share of all, should hold little but noise
_NOISE_MARGIN = 2  # their mean power is lowered by this many standard deviations of its logarithm


class Spectrum(NamedTuple):
    """A curve's samples in the modes of `posterior` that bear a penalty, smoothest first."""

    gains: Array  # from a mode's amplitude to the samples
    sizes: Array  # the mean square of a mode's y
    powers: Array  # the square of the samples' part in each mode
    unexplained: Array  # the same for the part that lies in none
    free: Array  # how many independent numbers the powers and that part hold together
    weakest: Array  # the strength below which rounding errors would be fitted


def choose_strength(spectrum: Spectrum, noise: Array | None) -> Array:
    """The samples are scaled to at most 1, and so is the `noise`, if that is known."""
    gains, powers, free, weakest = spectrum.gains, spectrum.powers, spectrum.free, spectrum.weakest
    eps = float(np.finfo(gains.dtype).eps)
    ends = jnp.log(weakest), jnp.log(_STRONGEST * (gains[0] ** 2 + weakest))
    logarithms = jnp.linspace(*ends, _STRENGTHS, dtype=gains.dtype)
    penalty = jnp.exp(logarithms)[:, None] + weakest
    kept, lost = gains**2 / (gains**2 + penalty), penalty / (gains**2 + penalty)

    # First the restricted likelihood, in which a mode's power has the mean noise² / lost.
    misfit = spectrum.unexplained + lost @ powers
    variance = jnp.maximum(misfit / free, eps**2)
    if noise is not None:
        # The given noise is used unless the samples show more, which would otherwise be fitted and
        # hidden.
        variance = jnp.maximum(jnp.minimum(variance, _evident_variance(spectrum)), noise**2)
    deviance = misfit / variance + free * jnp.log(variance) - jnp.log(lost).sum(axis=1)
    # It may peak at a straight line, or at a curve through every sample. Either gives a band that
    # is far too narrow, so a mild prior keeps the strength off both ends.
    fitted = kept.sum(axis=1)
    deviance -= jnp.log(jnp.maximum(fitted * (free - fitted), eps))
    likeliest = _lowest(logarithms, deviance)

    # That smooths too little where y is smoother than its prior. So take its estimate for the
    # truth, and find the strength that would recover it best: by squared bias plus variance.
    truth = powers * (gains / (gains**2 + jnp.exp(likeliest) + weakest)) ** 2
    bias = lost**2 @ (truth * spectrum.sizes)
    scatter = (gains / (gains**2 + penalty)) ** 2 @ spectrum.sizes
    best = _lowest(logarithms, bias + jnp.interp(likeliest, logarithms, variance) * scatter)
    return jnp.exp(jnp.clip(best, likeliest, likeliest + np.log(_MOST_ADDED)))


def _evident_variance(spectrum: Spectrum) -> Array:
    """A cautious estimate of the variance of the noise, from the roughest modes."""
    modes = len(spectrum.powers)
    first = jnp.minimum(jnp.floor((1 - _NOISY_SHARE) * spectrum.free), modes)
    total = spectrum.unexplained + jnp.sum(spectrum.powers, where=np.arange(modes) >= first)
    count = spectrum.free - first
    return total / count * jnp.exp(-_NOISE_MARGIN * jnp.sqrt(2 / count))


def _lowest(x: Array, y: Array) -> Array:
    """Where y is least, from a parabola through three of the evenly spaced x."""
    middle = jnp.clip(jnp.argmin(y), 1, len(x) - 2)
    before, at, after = (y[middle + shift] for shift in (-1, 0, 1))
    bend = before - 2 * at + after
    vertex = jnp.where(bend > 0, (before - after) / (2 * bend), 0)
    return x[middle] + (x[1] - x[0]) * jnp.clip(vertex, -1, 1)
