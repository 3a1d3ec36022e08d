"""Looking at the slope of a constraint that is solved without being differentiated.

A short feature of y hardly shows in its integral. If it lies between the nodes, or just before the
end of the interval, the two solves agree without it. In the slope of the data it has its full size.

That slope is rough at an edge even where y is smooth: t^(1 - alpha) is the integral of a constant.
So it is judged by high differences of close samples, which see only what is rough nearby. A pulse
that spans several samples is smooth to those, so differences with longer steps are taken too.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored
from .._backend.small_matrices import product, total
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.scanning import HELD_S_SHARE, SCAN_POINTS, held_lags, sampling_noise
from .._equation.equation import derivatives, finite
from .._galerkin.basis import interpolation
from .._index.reduction import Round, second_kind_weights

# There are two runs of samples. The first is even. Near the left edge its differences are filled by
# the power there, which would hide a small pulse. So the second is geometric, where a power is
# smooth, and it ends where its steps have grown as long as those of the first.
_X = np.stack([np.arange(1, SCAN_POINTS + 1) / SCAN_POINTS, np.geomspace(1e-3, 0.19, SCAN_POINTS)])
# For the rounding of t, the share of the element over which each run's samples change.
_STEEP_SHARES = np.array([1, _X[1, 0]])
# The order of the differences in float32 and in float64. Of a smooth function it leaves only
# rounding.
_ORDERS = {32: 6, 64: 10}
_SAFETY = 4
_LIKELY_NOISE = 1 / 8  # the typical noise in a difference, as a share of the worst case
# The longer steps, in samples. A pulse that is smooth even to the last of them meets the nodes.
_STRIDES = (2, 4, 8)
# Doubling the step multiplies the differences of a smooth function by 2**order, and hardly changes
# those of a pulse. Growth by more than 2**(this * order) counts as smooth.
_SMOOTH_GROWTH = 0.6


def error_from_slope(
    system: Discretisation, element: Element, y: Array, rounds: list[Round], largest_g: Array
) -> Array:
    """(r,): the error that sharp features of the slope may leave in y, which is the auditor's."""
    equation, scheme = system.equation, system.method.auditor
    offsets = element.start + element.width * scheme.cast(_X.ravel())
    t = jnp.clip(equation.t0 + offsets, element.first, element.last)
    y = y @ scheme.cast(interpolation(scheme.nodes, _X.ravel()).T)

    def side(shift: Array) -> Array:
        return equation.sample_local(t + shift, y) + _past(system, element, t + shift, largest_g)

    # Under a singular kernel, an error in the slope moves y by more the longer it lasts.
    alpha = equation.alphas.max(axis=0)
    lasting = (element.width / SCAN_POINTS) ** alpha
    (k,) = equation.sample_diagonal(t, 0)
    parts = lasting * derivatives(side, t, 1)[1], total(k * equation.sample_integrand(t, y), 1)
    samples = stored(jnp.stack(parts)).reshape(len(parts), -1, *_X.shape)
    steep = element.width * scheme.cast(_STEEP_SHARES)
    noise = _LIKELY_NOISE * sampling_noise(finite(samples), jnp.abs(t).max(), steep)
    heights = _sharpest(samples, noise)
    for stride in _STRIDES:
        heights = jnp.maximum(heights, stride**alpha * _wide_pulse(samples, noise, stride))
    in_rows = heights.max(axis=-1).sum(axis=0)
    weights = finite(jnp.abs(second_kind_weights(rounds)[1]))
    return _SAFETY * product(weights, in_rows[:, None, None]).max(axis=(1, 2))


def _past(system: Discretisation, element: Element, t: Array, largest_g: Array) -> Array | int:
    """A stand-in for the integral, (r, len(t)), that is as rough in t as its kernel."""
    equation, parts = system.equation, []
    s = (equation.t0 + HELD_S_SHARE * element.start)[None, None]
    for number, term in enumerate(equation.terms):
        if term.uses_t:
            lag = held_lags(system, number)[:1]
            k = term.sample(t[None], s, lag)[0][:, :, 0]
            span = jnp.minimum(element.start + element.width, 2 * lag[0, 0])
            weight = span if term.alpha is None else span ** (1 - term.alpha)
            parts.append(weight * total(k * largest_g[:, None], 1))
    return sum(parts)


def _sharpest(samples: Array, noise: Array) -> Array:
    """The height of the largest spike, step or kink in each run of samples at `_X`."""
    order, differences = _order(samples), _unexplained_differences(samples, noise, stride=1)
    # A difference weighs its middle sample most. The last samples are never in the middle, so a
    # feature there shows with a smaller gain.
    gain = np.minimum(np.arange(differences.shape[-1], 0, -1) ** 2, math.comb(order, order // 2))
    gain = gain.astype(differences.dtype)
    # The last two samples can cancel in the last difference, so the one before it must reveal them.
    before_last = len(gain) - 2
    gain[before_last] = 2 / order
    # The end of the geometric run lies inside the even one, so it needs no such care.
    gain = np.stack([gain, np.full_like(gain, gain[0])])
    return (differences / gain).max(axis=-1)


def _wide_pulse(samples: Array, noise: Array, stride: int) -> Array:
    """The height of the largest pulse that is about `stride` samples wide."""
    order = _order(samples)
    own, doubled = (_unexplained_differences(samples, noise, x) for x in (stride, 2 * stride))
    # Along the geometric run the differences of a smooth function grow fast. So they are used only
    # as far as the doubled ones reach.
    own = own.at[..., 1, -order // 2 :].set(0)
    smooth = doubled.max(axis=-1) / 2 ** (_SMOOTH_GROWTH * order)
    return jnp.maximum(own.max(axis=-1) - smooth, 0) / math.comb(order, order // 2)


def _unexplained_differences(samples: Array, noise: Array, stride: int) -> Array:
    """The high differences of every `stride`-th sample, less what noise and an edge explain."""
    order, chosen = _order(samples), slice(stride - 1, None, stride)
    differences = finite(jnp.abs(jnp.diff(samples[..., chosen], order)))
    # A power of the distance from the left edge is expected. None is rougher than the reciprocal of
    # that distance, so that much roughness is subtracted.
    power = np.abs(np.diff(_X[:, :1] / _X[:, chosen], order)).astype(differences.dtype)
    height = jnp.abs(finite(samples)).max(axis=-1, keepdims=True)
    return jnp.maximum(differences - 2**order * noise[..., None] - _SAFETY * height * power, 0)


def _order(samples: Array) -> int:
    return _ORDERS[np.finfo(samples.dtype).bits]
