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

from .strength import Spectrum, choose_strength

LINE = 2  # the leading unknowns, which make up a straight line and bear no penalty
_LINE_PENALTY = 1e-14  # only a trace, which keeps the line finite if the samples cannot see it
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
    weakest: Array  # is added to every strength, so that rounding errors are not fitted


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
    trace = _LINE_PENALTY**0.5 * jnp.eye(LINE, dtype=matrix.dtype)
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
        spectrum = Spectrum(
            gains=modes.gains[LINE:],
            sizes=modes.sizes[LINE:],
            powers=squared(on_curved),
            unexplained=squared(rest - curved @ on_curved).sum(),
            free=count - LINE,
            weakest=modes.weakest,
        )
        strength = choose_strength(spectrum, noise)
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


def at_one_strength(matrix: Array, values: Array, strength: Array) -> Posterior:
    """What `from_modes` gives, in a way that can be differentiated.

    Singular vectors have no derivative where their values coincide, as the smallest always do.
    """
    samples, unknowns = matrix.shape
    penalty = jnp.where(np.arange(unknowns) < LINE, _LINE_PENALTY, strength + _weakest(matrix))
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
