"""The reasons not to trust a curve's estimate, and the tests that find them."""

import enum
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from .posterior import Posterior, squared
from .splines import with_midpoints

# Each test of the residuals asks for this many standard deviations, so that about one sound curve
# in a million raises an alarm.
_SIGNIFICANT = 4.75
_SIGNIFICANT_OUTLIER = 6.5  # higher, since every sample has a chance to be one
# A variance must be this many times too large. With less, the band is too narrow by under a third.
_EXCESS = 1.7
# The least correlation of neighbours. With less, the band is too narrow by under a quarter.
_CORRELATION = 0.2
_STRETCHES = 4  # the record is cut into this many stretches, whose noise is compared
_UNSEEN = 1e-6  # y counts as unseen where its weight in the samples is below this share of the mean
# The shares of the record on which y may be unseen, or vague, without a warning. Most kernels hide
# the last moments of y, and the band shows that.
_UNSEEN_SHARE, _VAGUE_SHARE = 0.03, 0.2


class Doubt(enum.IntFlag):
    """A curve has the sum of those that apply."""

    # These leave no estimate.
    BAD_MODEL = enum.auto()
    INFINITE_VALUE = enum.auto()
    TOO_FEW_SAMPLES = enum.auto()
    BAD_NOISE = enum.auto()
    BAD_STRENGTH = enum.auto()
    # With these there is one.
    UNSEEN = enum.auto()
    VAGUE = enum.auto()
    LARGE_RESIDUALS = enum.auto()
    CORRELATED_RESIDUALS = enum.auto()
    UNEVEN_RESIDUALS = enum.auto()
    OUTLIER = enum.auto()
    ROUGH_KERNEL = enum.auto()
    NO_CONVERGENCE = enum.auto()


def flags(found: dict[Doubt, Array]) -> Array:
    each = [jnp.where(true, np.int32(doubt), np.int32(0)) for doubt, true in found.items()]
    return functools.reduce(jnp.bitwise_or, each)


def is_partly_unseen(matrix: Array, areas: Array) -> Array:
    """Whether there is a stretch of y on which no sample depends."""
    weight = jnp.abs(matrix).sum(axis=0)
    return areas @ (weight <= _UNSEEN * areas * weight.sum()) > _UNSEEN_SHARE


def is_vague(knots: Array, coefficients: Array, std: Array) -> Array:
    """Whether, on much of the record, the band is wider than y is large."""
    unknown = 2 * std > jnp.abs(coefficients).max()
    return jnp.diff(with_midpoints(knots)) @ (unknown[1:] & unknown[:-1]) > _VAGUE_SHARE


def misfits(residuals: Array, present: Array, posterior: Posterior, variance: Array) -> Array:
    """The ways in which weighted residuals differ from independent noise of one `variance`."""
    responses, variances, powers = posterior.responses, posterior.variances, squared(residuals)
    samples = len(residuals)
    stretch = np.arange(samples) * _STRETCHES // samples == np.arange(_STRETCHES)[:, None]
    stretch = stretch.astype(powers.dtype)
    # The fit absorbs some of the noise. These are the degrees of freedom that it leaves.
    free = jnp.maximum(stretch @ present - (stretch @ squared(responses)) @ variances, 1e-3)
    sums = stretch @ powers
    total, all_free = sums.sum(), free.sum()

    # The fit also makes neighbouring residuals anticorrelated, by a known amount.
    expected = -jnp.sum((responses[1:] * responses[:-1].conj()).real, axis=0) @ variances
    correlation = jnp.vdot(residuals[1:], residuals[:-1]).real / total
    excess = jnp.arctanh(correlation) - jnp.arctanh(jnp.clip(expected / all_free, -0.9, 0.9))

    overall, local = total / all_free / variance, (sums / free) / (total / all_free)
    uneven = jnp.abs(_deviations(local, free)).max() > _SIGNIFICANT
    outlier = -all_free * jnp.log1p(-powers.max() / total)  # twice the log of its likelihood ratio
    return flags(
        {
            Doubt.LARGE_RESIDUALS: (overall > _EXCESS)
            & (_deviations(overall, all_free) > _SIGNIFICANT),
            Doubt.CORRELATED_RESIDUALS: (excess > _CORRELATION)
            & (excess * jnp.sqrt(all_free) > _SIGNIFICANT),
            Doubt.UNEVEN_RESIDUALS: uneven & (jnp.where(free > 1, local, 0).max() > _EXCESS),
            Doubt.OUTLIER: outlier > _SIGNIFICANT_OUTLIER**2,
        }
    )


def _deviations(ratio: Array, free: Array) -> Array:
    """How unlikely χ² / free is, in standard deviations. Its cube root is nearly Gaussian."""
    spread = 2 / (9 * free)
    return jnp.where(free > 1, (jnp.cbrt(ratio) - 1 + spread) / jnp.sqrt(spread), 0)
