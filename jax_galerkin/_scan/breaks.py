"""Locating a jump or a kink inside an element, so that the next trial can end there.

The data are sampled across the element, then across the few samples around the one that stands out,
and so on down to the rounding of t. A jump stands out at every level. Noise and smooth data do not,
a kink sinks into the rounding, and a pole keeps growing. An onset such as (t - b)^0.1 is as steep
as a jump at the last level, and is treated as one.

Functions of y are sampled along the trial's own solution, so a switch in y is found too. Its time
is only as good as that solution, so it counts as a kink.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored
from .._backend.lags import arguments_used
from .._backend.loops import until
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.scanning import HELD_S_SHARE, held_lags, sampling_noise
from .._equation.equation import derivatives, finite
from .._equation.readings import may_break
from .._galerkin.basis import lagrange_values

_SAMPLES = 65
# Intervals kept on each side of the sample that stands out, so each level is 16 times narrower.
_KEPT = 2
# A second difference stands out at this many times their mean. Noise gives about 4, and one jump
# 31.
_STANDS_OUT = 8
# A feature that stops standing out while above this many rounding errors is steep but smooth, and
# no kink.
_NEAR_NOISE = 30
_MOST_LEVELS = 20
# Spacings of the samples, in roundings of t. Below the first, second differences show only that
# rounding, so first differences are used. Below the second, no further time lies between two
# samples.
_FINE, _FINEST = 8, 1 / 8
# To tell a jump from a pole: within eps**_LAST_STRETCH |t| of a jump, bounded data grow by at most
# the factor `_MOST_GROWTH`. Even a logarithm grows by more.
_MOST_GROWTH, _LAST_STRETCH = 1.1, 0.6
# A feature that stands out for this many levels is a kink or a jump. If it still lies at a declared
# edge by then, that edge explains it.
_SHARP_LEVELS = 2

Sampler = Callable[[Array, Array], Array]  # of times, and y at them


class Break(NamedTuple):
    """Where a jump or a kink was located, as offsets from t0.

    At least one of the two is infinite.
    """

    jump: Array  # the first time after a jump in the data
    kink: Array  # a time just before any other sharp feature


class _Bracket(NamedTuple):
    low: Array  # offsets
    high: Array
    level: Array
    noise: Array  # (functions,): the rounding of each across the whole element
    followed: Array  # the function that stood out
    jumps: Array
    sharp: Array
    done: Array


def locate_break(
    system: Discretisation, element: Element, y: Array, bounds: tuple[Array, Array], wanted: Array
) -> Break:
    """Search between two offsets in the element, along the auditor's y, if that is `wanted`."""
    equation, scheme = system.equation, system.method.auditor
    if not may_break(equation):
        return Break(*[element.start + np.inf] * 2)
    x = scheme.cast(np.linspace(0, 1, _SAMPLES))
    examples = jnp.zeros(_SAMPLES + 2, equation.real), jnp.zeros((len(y), _SAMPLES + 2), y.dtype)
    samplers = [each for each in _samplers(system, element) if any(arguments_used(each, *examples))]

    def sample(t: Array, y: Array) -> Array:
        return finite(jnp.concatenate([each(t, y).reshape(-1, len(t)) for each in samplers]))

    def narrow(old: _Bracket, _: tuple) -> tuple[_Bracket, tuple]:
        width = old.high - old.low
        offsets = jnp.where(x == 1, old.high, old.low + width * x)
        largest_time = jnp.abs(equation.t0) + old.high
        fine = width <= _FINE * (_SAMPLES - 1) * equation.eps * largest_time
        # At the last levels y is held still, so that only a jump in t is left.
        places = (
            jnp.where(fine, old.low, jnp.pad(offsets, (0, 2), "edge")) - element.start
        ) / element.width
        t = jnp.clip(equation.t0 + offsets, element.first, element.last)
        around = t[0] + equation.eps**_LAST_STRETCH * largest_time * scheme.cast(np.array([-1, 1]))
        t = jnp.append(t, jnp.clip(around, equation.t0, equation.t1))
        both = stored(sample(t, y @ lagrange_values(places, scheme.nodes).T))
        samples, outside = jnp.split(both, [_SAMPLES], axis=-1)
        noise = jnp.where(old.level == 0, sampling_noise(samples, largest_time, width), old.noise)
        growth = jnp.abs(samples).max(axis=-1) - _MOST_GROWTH * jnp.abs(outside).max(axis=-1)
        unbounded = fine & jnp.any(growth > noise)

        steps = jnp.diff(samples)
        scores = jnp.abs(jnp.where(fine, steps, jnp.diff(steps, prepend=steps[:, :1])))
        top, mean = scores.max(axis=-1), scores.mean(axis=-1)
        candidate = (top > noise) & (fine | (top > _STANDS_OUT * mean))
        followed = jnp.argmax(jnp.where(candidate, top / mean, 0)).astype(jnp.int32)
        place = jnp.argmax(scores[followed])
        sunk = fine | (top <= _NEAR_NOISE * noise)[old.followed]
        low = offsets[jnp.maximum(place - jnp.where(fine, 0, _KEPT), 0)]
        high = offsets[jnp.minimum(place + jnp.where(fine, 1, _KEPT), _SAMPLES - 1)]

        sharp = old.level >= _SHARP_LEVELS
        at_edge = element.declared.left & (old.low == element.start) & sharp
        lost = ~jnp.any(candidate) | unbounded | at_edge | (old.level >= _MOST_LEVELS)
        jumps = ~lost & (width <= _FINEST * (_SAMPLES - 1) * equation.eps * largest_time)
        return _Bracket(
            low=jnp.where(lost, old.low, low),
            high=high,
            level=old.level + 1,
            noise=noise,
            followed=followed,
            jumps=jumps,
            sharp=lost & sharp & sunk & ~at_edge & ~unbounded,
            done=lost | jumps,
        ), ()

    zero = jnp.zeros(jax.eval_shape(sample, *examples).shape[0], equation.real)
    whole = _Bracket(
        low=bounds[0],
        high=bounds[1],
        level=jnp.int32(0),
        noise=zero,
        followed=jnp.int32(0),
        jumps=jnp.array(False),
        sharp=jnp.array(False),
        done=~wanted,
    )
    last = until(lambda bracket: bracket.done, narrow, whole, (), equation.real)[0]
    return Break(jnp.where(last.jumps, last.high, np.inf), jnp.where(last.sharp, last.low, np.inf))


def _samplers(system: Discretisation, element: Element) -> list[Sampler]:
    """Each datum along t, with the derivatives that a constraint needs. Times are the last axis."""
    equation, order = system.equation, system.order

    def local(t: Array, y: Array) -> Array:
        if equation.local is None:
            return jnp.stack(equation.sample_rhs(t, order))
        return jnp.stack(derivatives(lambda shift: equation.sample_local(t + shift, y), t, order))

    def kernel(number: int) -> Sampler:
        def sample(t: Array, _: Array) -> Array:
            """With s at t, and with s in the past, since a jump may show at only one."""
            term, earlier = equation.terms[number], equation.t0 + HELD_S_SHARE * element.start
            s = jnp.stack([t, earlier + 0 * t][: 1 + (term.uses_t and term.uses_s)])
            lags = held_lags(system, number)
            samples = jnp.stack(term.sample(t[None], s, lags[:1], order))
            if (spot := system.spots[number]) is None:
                return samples
            later = jnp.stack([t, jnp.maximum(t, spot.t)])
            through_spot = term.sample(
                later, jnp.stack([jnp.minimum(t, spot.s), t]), lags[1:], order
            )
            return jnp.concatenate([samples, jnp.stack(through_spot)], axis=-2)

        return sample

    def g(t: Array, y: Array) -> Array:
        """A constraint's integral is differentiated, so g enters with one derivative less."""
        highest = max(order - 1, 0)
        return jnp.stack(derivatives(lambda x: equation.sample_integrand(t + x, y), t, highest))

    kernels = [kernel(i) for i, term in enumerate(equation.terms) if term.uses_t or term.uses_s]
    integrand = [] if equation.linear else [g]
    return [local, lambda t, _: equation.sample_A(t), *integrand, *kernels]
