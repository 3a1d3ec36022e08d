"""What the samples say about a smooth y.

The unknowns x are y(0), y'(0) and the curvatures of `splines.from_curvature`. The estimate
minimises |Z x - b|² + strength |curvatures|². If the curvatures are taken for independent Gaussian
variables, that is the mean of x given the samples, and its covariance gives the band.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

LINE = 2  # the leading unknowns, which make up a straight line and bear no penalty
_STRENGTHS = 128  # that are compared, at most a quarter of a decade apart
_STRONGEST = 100  # times the largest squared gain; the estimate is a straight line by then
_MOST_ADDED = 20  # times the likeliest strength, so that the fit still follows the samples
_NOISY_SHARE = 1 / 3  # of the modes: the roughest, which should hold little but noise
_NOISE_MARGIN = 2  # standard deviations of the logarithm of their mean power
_ROUNDING = 4  # epsilons: the relative error of samples that have no other noise


class Posterior(NamedTuple):
    """x is the sum of independent shapes, each with a Gaussian amplitude."""

    shapes: Array  # (unknowns, shapes)
    responses: Array  # (samples, shapes): Z times the shapes
    means: Array
    variances: Array  # of the amplitudes, if the noise has a variance of 1
    strength: Array
    absorbed: Array  # by how many variances the fit lowers the sum of the squares of the noise
    penalty: Array  # strength |curvatures|², of the mean
    # Part of the variance is the bias from smoothing. This gives shapes and their variances, with
    # that part added so many times more.
    with_more_bias: Callable[[Array], tuple[Array, Array]]


class Modes(NamedTuple):
    """Shapes that neither the samples nor the penalty couple, so that they serve every strength."""

    shapes: Array
    patterns: Array  # (samples, shapes), orthonormal: a shape's response is its gain times this
    gains: Array
    sizes: Array  # the mean square of each shape's y
    weakest: Array  # the strength below which rounding errors would be fitted


def squared(x: Array) -> Array:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def rounding(x: Array) -> float:
    return _ROUNDING * float(np.finfo(x.dtype).eps)


def _weakest(matrix: Array) -> Array:
    """The square of the rounding error in a gain. It is never zero, even if the matrix is."""
    eps = float(np.finfo(matrix.dtype).eps)
    return lax.stop_gradient(eps**2 * (eps + squared(matrix[:, LINE:]).sum()))


def modes_of(matrix: Array, to_y: Array) -> Modes:
    """The line is fitted first, and a singular value decomposition sorts what it cannot explain.

    `to_y` takes the unknowns to B-spline coefficients, which are close to values of y.
    """
    weakest, samples = _weakest(matrix), len(matrix)
    # A trace of a penalty keeps the line finite where the samples do not determine it.
    trace = jnp.sqrt(weakest) * jnp.eye(LINE, dtype=matrix.dtype)
    line, triangle = jnp.linalg.qr(jnp.concatenate([matrix[:, :LINE], trace]))
    line = line[:samples]
    overlap = line.conj().T @ matrix[:, LINE:]
    left, gains, right = jnp.linalg.svd(matrix[:, LINE:] - line @ overlap, full_matrices=False)
    right = right.conj().T
    top = solve_triangular(
        triangle, jnp.hstack([jnp.eye(LINE, dtype=line.dtype), -overlap @ right])
    )
    shapes = jnp.vstack([top, jnp.pad(right, ((0, 0), (LINE, 0)))])
    return Modes(
        shapes=shapes,
        patterns=jnp.hstack([line, left]),
        gains=jnp.pad(gains, (LINE, 0), constant_values=1),
        sizes=squared(to_y @ shapes).mean(axis=0),
        weakest=weakest,
    )


def from_modes(
    modes: Modes, values: Array, count: Array, noise: Array | None, strength: Array | None
) -> Posterior:
    """`count` samples are present. Without a `strength`, one is chosen."""
    line, curved = modes.patterns[:, :LINE], modes.patterns[:, LINE:]
    on_line = values @ line.conj()
    rest = values - line @ on_line
    on_curved = rest @ curved.conj()
    if strength is None:
        unexplained = squared(rest - curved @ on_curved).sum()
        strength = _choose(modes, squared(on_curved), unexplained, count, noise)
    penalty = jnp.where(np.arange(len(modes.gains)) < LINE, 0, strength + modes.weakest)
    variances = 1 / (modes.gains**2 + penalty)
    means = jnp.concatenate([on_line, on_curved]) * (modes.gains * variances)
    return Posterior(
        shapes=modes.shapes,
        responses=modes.patterns * modes.gains,
        means=means,
        variances=variances,
        strength=strength,
        absorbed=jnp.sum(1 - (penalty * variances) ** 2),
        penalty=penalty @ squared(means),
        with_more_bias=lambda more: (modes.shapes, variances * (1 + more * penalty * variances)),
    )


def _choose(
    modes: Modes, powers: Array, unexplained: Array, count: Array, noise: Array | None
) -> Array:
    """The strength for samples that have these `powers` in the modes beyond the line."""
    gains, sizes = modes.gains[LINE:], modes.sizes[LINE:]
    ends = jnp.log(modes.weakest), jnp.log(_STRONGEST * (gains[0] ** 2 + modes.weakest))
    logarithms = jnp.linspace(*ends, _STRENGTHS, dtype=gains.dtype)
    penalty = jnp.exp(logarithms)[:, None] + modes.weakest
    kept, lost = gains**2 / (gains**2 + penalty), penalty / (gains**2 + penalty)

    # First the restricted likelihood, in which a mode's part of the samples has the variance
    # noise² / lost.
    misfit = unexplained + lost @ powers
    variance = jnp.maximum(misfit / (count - LINE), rounding(gains) ** 2)
    if noise is not None:
        # It is believed unless the samples show more, which would otherwise be fitted and hidden.
        evident = _evident_noise(powers, unexplained, count - LINE)
        variance = jnp.maximum(jnp.minimum(variance, evident), noise**2)
    deviance = misfit / variance + (count - LINE) * jnp.log(variance) - jnp.log(lost).sum(axis=1)
    # It may peak at a straight line, or at a curve through every sample. Either gives a band that
    # is far too narrow, so a mild prior keeps the strength off both ends.
    fitted = kept.sum(axis=1)
    deviance -= jnp.log(jnp.maximum(fitted * (count - LINE - fitted), rounding(gains)))
    likeliest = _lowest(logarithms, deviance)

    # That smooths too little where y is smoother than its prior. So take its estimate for the
    # truth, and find the strength that would recover it best: by squared bias plus variance.
    amplitudes = powers * (gains / (gains**2 + jnp.exp(likeliest) + modes.weakest)) ** 2
    bias, scatter = lost**2 @ (amplitudes * sizes), (gains / (gains**2 + penalty)) ** 2 @ sizes
    best = _lowest(logarithms, bias + jnp.interp(likeliest, logarithms, variance) * scatter)
    return jnp.exp(jnp.clip(best, likeliest, likeliest + np.log(_MOST_ADDED)))


def _evident_noise(powers: Array, unexplained: Array, free: Array) -> Array:
    """A cautious estimate of its variance, from what a smooth y can explain least."""
    first = jnp.minimum(jnp.floor((1 - _NOISY_SHARE) * free), len(powers))
    mean = (unexplained + jnp.sum(powers, where=np.arange(len(powers)) >= first)) / (free - first)
    return mean * jnp.exp(-_NOISE_MARGIN * jnp.sqrt(2 / (free - first)))


def _lowest(x: Array, y: Array) -> Array:
    """Where y is least, from a parabola through three of the evenly spaced x."""
    middle = jnp.clip(jnp.argmin(y), 1, len(x) - 2)
    before, at, after = (y[middle + shift] for shift in (-1, 0, 1))
    bend = before - 2 * at + after
    vertex = jnp.where(bend > 0, (before - after) / (2 * bend), 0)
    return x[middle] + (x[1] - x[0]) * jnp.clip(vertex, -1, 1)


def at_one_strength(matrix: Array, values: Array, strength: Array) -> Posterior:
    """What `from_modes` gives, in a way that can be differentiated.

    Singular vectors have no derivative where their values coincide, as the smallest always do.
    """
    samples, unknowns = matrix.shape
    penalty = _weakest(matrix) + jnp.where(np.arange(unknowns) < LINE, 0, strength)
    orthonormal, triangle = jnp.linalg.qr(jnp.vstack([matrix, jnp.diag(jnp.sqrt(penalty))]))
    responses, penalised = orthonormal[:samples], orthonormal[samples + LINE :]
    shapes = solve_triangular(triangle, jnp.eye(unknowns, dtype=matrix.dtype))
    means, variances = values @ responses.conj(), jnp.ones_like(penalty)
    return Posterior(
        shapes=shapes,
        responses=responses,
        means=means,
        variances=variances,
        strength=strength,
        absorbed=unknowns - squared(penalised @ penalised.conj().T).sum(),
        penalty=squared(penalised @ means).sum(),
        with_more_bias=lambda more: (
            jnp.hstack([shapes, shapes @ penalised.conj().T]),
            jnp.append(variances, more * variances[LINE:]),
        ),
    )
