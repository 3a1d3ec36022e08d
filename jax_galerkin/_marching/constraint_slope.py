"""Looking at the slope of a constraint that is solved without being differentiated.

A short feature of y hardly shows in its integral. If it lies between the nodes, or just before the
end of the interval, the two solves agree without it. In the slope of the data it has its full size.

That slope is rough at an edge even where y is smooth: t^(1 - alpha) is the integral of a constant.
So it is judged by high differences of close samples, which see only what is rough nearby.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored
from .._backend.small_matrices import product, total
from .._equation.equation import derivatives, finite
from .._galerkin.basis import interpolation
from .._index.reduction import Round, second_kind_weights
from .element import Discretisation, Element
from .memory import EARLIER, held_lags
from .scanning import SCAN_POINTS, sampling_noise

_X = np.arange(1, SCAN_POINTS + 1) / SCAN_POINTS
# The order of the differences, by the bits of a number. It leaves only rounding of what is smooth.
_ORDERS = {32: 6, 64: 10}
_SAFETY = 4
_LIKELY_NOISE = 1 / 8  # of the most that a difference can make of the rounding in its samples


def error_from_slope(
    system: Discretisation, element: Element, y: Array, rounds: list[Round], largest_g: Array
) -> Array:
    """(r,): the error that sharp features of the slope may leave in y, which is the auditor's."""
    equation, scheme = system.equation, system.method.auditor
    offsets = element.start + element.width * scheme.cast(_X)
    t = jnp.clip(equation.t0 + offsets, element.first, element.last)
    y = y @ scheme.cast(interpolation(scheme.nodes, _X).T)

    def side(shift: Array) -> Array:
        return equation.sample_local(t + shift, y) + _past(system, element, t + shift, largest_g)

    # Under a singular kernel, an error in the slope moves y by more the longer it lasts.
    lasting = (element.width / SCAN_POINTS) ** equation.alphas.max(axis=0)
    (k,) = equation.sample_diagonal(t, 0)
    parts = lasting * derivatives(side, t, 1)[1], total(k * equation.sample_integrand(t, y), 1)
    in_rows = _sharpest(stored(jnp.stack(parts)), jnp.abs(t).max(), element.width).sum(axis=0)
    weights = finite(jnp.abs(second_kind_weights(rounds)[1]))
    return _SAFETY * product(weights, in_rows[:, None, None]).max(axis=(1, 2))


def _past(system: Discretisation, element: Element, t: Array, largest_g: Array) -> Array | int:
    """A stand-in for the integral, (r, len(t)), that is as rough in t as its kernel."""
    equation, parts = system.equation, []
    s = (equation.t0 + EARLIER * element.start)[None, None]
    for number, term in enumerate(equation.terms):
        if term.uses_t:
            lag = held_lags(system, number)[:1]
            k = term.sample(t[None], s, lag)[0][:, :, 0]
            span = jnp.minimum(element.start + element.width, 2 * lag[0, 0])
            weight = span if term.alpha is None else span ** (1 - term.alpha)
            parts.append(weight * total(k * largest_g[:, None], 1))
    return sum(parts)


def _sharpest(samples: Array, reach: Array, width: Array) -> Array:
    """The height of the largest spike, step or kink in samples at `_X`, along the last axis."""
    real = np.finfo(samples.dtype)
    order = _ORDERS[real.bits]
    differences = finite(jnp.abs(jnp.diff(samples, order)))
    samples = finite(samples)
    noise = _LIKELY_NOISE * 2**order * sampling_noise(samples, reach, width)
    # No power of the distance from the left edge is rougher than its reciprocal.
    power = np.abs(np.diff(_X[0] / _X, order)).astype(real.dtype)
    explained = noise[..., None] + _SAFETY * jnp.abs(samples).max(axis=-1, keepdims=True) * power
    # A difference weighs its middle sample most. The last samples are in the middle of none.
    gain = np.minimum(np.arange(len(power), 0, -1) ** 2, math.comb(order, order // 2))
    gain = gain.astype(real.dtype)
    # The last two samples can cancel in the last difference. Then the one before it must tell.
    gain[-2] = 2 / order
    return (jnp.maximum(differences - explained, 0) / gain).max(axis=-1)
