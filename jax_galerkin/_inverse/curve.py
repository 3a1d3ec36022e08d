"""The estimate for one curve."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .doubts import Doubt, flags, is_partly_unseen, is_vague, misfits
from .integrals import Integrals
from .nonnegative import nearest_nonnegative
from .posterior import LINE, Modes, Posterior, at_one_strength, from_modes, rounding, squared
from .splines import areas, from_curvature, spline_values, with_midpoints

FEWEST_SAMPLES = 6  # a line takes two, and the rest must tell curvature from noise
# Residuals this far below the samples are the splines' own error, or rounding, and no misfit.
_NEGLIGIBLE, _NEGLIGIBLE_ROUNDINGS = 1e-6, 25
# Residuals below this share of a given variance are covered by the band, whatever their pattern.
_HARMLESS = 0.1
_HELD = 0.1  # a coefficient below this many standard deviations counts as held at zero
# An estimated variance is raised by this over its degrees of freedom, as in Student's t.
_STUDENT = 2.5
_FEW_CURVED = 3  # a roughness estimated from this few degrees of freedom may be twice what it seems
_LEAST_FREEDOM = 0.01  # fewer degrees of freedom than this are lost in rounding


class Curve(NamedTuple):
    values: Array
    noise: Array | None  # one number, or one for each sample, on an axis either way
    strength: Array | None


class Estimate(NamedTuple):
    coefficients: Array
    std: Array  # at the knots and midway between them
    predicted: Array
    noise: Array  # of the most precise sample
    strength: Array
    doubts: Array


class Design(NamedTuple):
    """The least-squares problem for one set of weights, free of units."""

    weights: Array
    to_coefficients: Array  # from the unknowns of `posterior` to those of the B-splines
    to_samples: Array  # from those to the samples
    matrix: Array  # the product of those two maps, times the weights
    scale: Array  # the number by which `to_samples` and `matrix` were divided
    unseen: Array


def weigh(curve: Curve) -> tuple[Array, Array, Array]:
    """Each sample's weight, the noise of one whose weight is 1, and the curve's faults."""
    present = ~jnp.isnan(curve.values)
    noise = jnp.ones(1, curve.values.real.dtype) if curve.noise is None else curve.noise
    strength = jnp.ones(()) if curve.strength is None else curve.strength
    faults = flags(
        {
            Doubt.INFINITE_VALUE: jnp.any(jnp.isinf(curve.values)),
            Doubt.TOO_FEW_SAMPLES: present.sum() < FEWEST_SAMPLES,
            Doubt.BAD_NOISE: jnp.any(present & ~((noise > 0) & (noise < np.inf))),
            Doubt.BAD_STRENGTH: ~((strength > 0) & (strength < np.inf)),
        }
    )
    # A faulty curve goes through the same steps with harmless numbers.
    noise, present = jnp.where(present & (faults == 0), noise, 1), present | (faults != 0)
    least = lax.stop_gradient(jnp.min(noise, where=present, initial=np.inf))
    return jnp.where(present, least / noise, 0), least, faults


def design_for(integrals: Integrals, weights: Array) -> Design:
    """The problem for these weights, scaled by the size of the samples of y = 1 under |k|.

    So a strength means the same in any units, and for any number of samples.
    """
    weighted = weights[:, None] * integrals.matrix
    sizes = jnp.abs(weighted).sum(axis=1)
    unit = _largest(sizes)
    scale = unit * jnp.sqrt(jnp.where(sizes.max() > 0, squared(sizes / unit).sum(), 1))
    to_coefficients = from_curvature(integrals.knots)
    return Design(
        weights=weights,
        to_coefficients=to_coefficients,
        to_samples=integrals.matrix / scale,
        matrix=(weighted / scale) @ to_coefficients,
        scale=scale,
        unseen=is_partly_unseen(weighted / scale, areas(integrals.knots)),
    )


def _largest(x: Array) -> Array:
    """A unit in which squares neither overflow nor vanish. It cancels, so it has no derivative."""
    largest = lax.stop_gradient(jnp.abs(x).max())
    return jnp.where(largest > 0, largest, 1)


def estimate(
    integrals: Integrals, design: Design, modes: Modes | None, curve: Curve, nonnegative: bool
) -> Estimate:
    """`design` has this curve's weights. Without `modes` the result can be differentiated."""
    _, least_noise, faults = weigh(curve)
    faults |= flags({Doubt.BAD_MODEL: integrals.status != 0})
    weights, sound = design.weights, faults == 0
    present = (weights > 0).astype(weights.dtype)
    weighted = weights * jnp.where(sound & ~jnp.isnan(curve.values), curve.values, 0)
    unit = _largest(weighted)
    values, count = weighted / unit, present.sum()
    noise = None if curve.noise is None else jnp.maximum(least_noise / unit, rounding(values))
    strength = None if curve.strength is None else jnp.where(sound, curve.strength, 1)
    if modes is None:
        assert strength is not None
        posterior = at_one_strength(design.matrix, values, strength)
    else:
        posterior = from_modes(modes, values, count, noise, strength)

    variance, std = _noise_and_std(integrals.knots, design, posterior, values, noise)
    coefficients, converged = _coefficients(design, posterior, nonnegative)
    if nonnegative:
        # Where y is held at zero it absorbs no noise, which the checks must allow for.
        loose = jnp.mean(coefficients > _HELD * std.min(), dtype=std.dtype)
        posterior = posterior._replace(variances=loose * posterior.variances)
    # The prediction comes from the coefficients alone, so that the checks see any error in them.
    predicted = design.to_samples @ coefficients
    residuals, size = values - weights * predicted, squared(values).sum()

    negligible = max(_NEGLIGIBLE, _NEGLIGIBLE_ROUNDINGS * rounding(values)) ** 2 * size
    harmless = negligible if noise is None else negligible + _HARMLESS * count * variance
    doubts = misfits(residuals, present, posterior, variance)
    doubts = jnp.where(squared(residuals).sum() > harmless, doubts, 0) | flags(
        {
            Doubt.UNSEEN: design.unseen,
            Doubt.VAGUE: is_vague(integrals.knots, coefficients, std) & (size > 0) & ~design.unseen,
            Doubt.ROUGH_KERNEL: integrals.error**2 * size > count * variance + negligible,
            Doubt.NO_CONVERGENCE: ~converged | ~jnp.isfinite(coefficients.sum() + std.sum()),
        }
    )

    def result(x: Array, unit: Array | int) -> Array:
        return jnp.where(sound, x * unit, np.nan)

    return Estimate(
        coefficients=result(coefficients, unit / design.scale),
        std=result(std, unit / design.scale),
        predicted=result(predicted, unit),
        noise=result(jnp.sqrt(variance), unit),
        strength=result(posterior.strength, 1),
        doubts=jnp.where(sound, doubts, faults),
    )


def _noise_and_std(
    knots: Array, design: Design, posterior: Posterior, values: Array, noise: Array | None
) -> tuple[Array, Array]:
    """The variance of the noise, and the standard deviation of y at the knots and midpoints."""
    if noise is None:
        count = jnp.sum(design.weights > 0, dtype=design.weights.dtype)
        free = jnp.maximum(count - posterior.absorbed, _LEAST_FREEDOM)
        misfit = squared(values - posterior.responses @ posterior.means).sum()
        variance = jnp.maximum(misfit / free, rounding(values) ** 2)
        for_band = variance * (1 + _STUDENT / free)
    else:
        variance = for_band = noise**2

    # At the likeliest strength, each fitted degree of freedom adds one variance to the penalty.
    # A larger penalty means that y is rougher than the strength assumes, and so more biased.
    fitted = squared(posterior.responses).sum(axis=0) @ posterior.variances
    curved = jnp.maximum(fitted - LINE, _LEAST_FREEDOM)
    rougher = jnp.maximum(posterior.penalty / variance / curved, 1)
    rougher *= 1 + (_FEW_CURVED / jnp.maximum(curved, 1)) ** 2
    shapes, variances = posterior.with_more_bias(rougher - 1)
    curves = spline_values(knots, (design.to_coefficients @ shapes).T, with_midpoints(knots))
    return variance, jnp.sqrt(for_band * (variances @ squared(curves)))


def _coefficients(design: Design, posterior: Posterior, nonnegative: bool) -> tuple[Array, Array]:
    """The coefficients of the B-splines, and whether their search converged."""
    shapes = design.to_coefficients @ posterior.shapes
    coefficients = shapes @ posterior.means
    if design.weights.dtype == np.float32:
        # A wiggly shape is a sum of large terms that cancel. Fit once more what rounding lost.
        reached = design.weights * (design.to_samples @ coefficients)
        lost = posterior.responses @ posterior.means - reached
        coefficients += shapes @ (posterior.variances * (lost @ posterior.responses.conj()))
    if nonnegative:
        return nearest_nonnegative(coefficients, shapes * jnp.sqrt(posterior.variances))
    return coefficients, jnp.array(True)
