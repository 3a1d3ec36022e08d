"""Locating a jump in the data, so that it can become an edge.

The data are sampled across an element, then across the few samples around the one that stands out,
and so on down to the rounding of t. A jump stands out at every level. Noise and smooth data do not,
a kink sinks into the rounding, and a pole keeps growing. An onset such as (t - b)^0.1 is as steep
as a jump at the last level, and is treated as one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.lags import arguments_used
from .._backend.loops import until
from .._equation.equation import derivatives, finite
from .element import Discretisation, Element
from .memory import held_lags
from .scanning import sampling_noise

_SAMPLES = 65
_KEPT = 2  # spaces on each side of the sample that stands out, so each level is 16 times narrower
_STANDS_OUT = 8  # times the mean second difference: noise gives about 4, and one jump 31
_MOST_LEVELS = 20
# In roundings of t: the spacing from which second differences show only that rounding, and the
# width of a range that holds no further time.
_FINE, _FINEST = 8, 1 / 8
_MOST_GROWTH = 1.1  # of bounded data over two levels; even a logarithm grows by more
_LEVELS_AT_EDGE = 2  # what is still at a declared edge after so many belongs to that edge
_EARLIER = 0.37  # the share of the past at which s is held while t moves

Sampler = Callable[[Array], Array]


class _Bracket(NamedTuple):
    low: Array  # offsets
    high: Array
    level: Array
    noise: Array  # (functions,): the rounding of each across the whole element
    heights: Array  # (2, functions): at the ends of the last two brackets, the later first
    found: Array
    done: Array


def locate_jump(system: Discretisation, element: Element, y: Array, wanted: Array) -> Array | None:
    """The first offset after a jump in the element, or infinity. None if no datum varies with t.

    Functions of y are sampled at the fixed value `y`. Nothing is sampled unless it is `wanted`.
    """
    equation, scheme = system.equation, system.method.main
    x = scheme.cast(np.linspace(0, 1, _SAMPLES))
    samplers = [each for each in _samplers(system, element, y) if arguments_used(each, x)[0]]
    if not samplers:
        return None

    def sample(t: Array) -> Array:
        return finite(jnp.concatenate([each(t).reshape(-1, _SAMPLES) for each in samplers]))

    def narrow(old: _Bracket, _: tuple) -> tuple[_Bracket, tuple]:
        width, first = old.high - old.low, old.level == 0
        offsets = jnp.where(x == 1, old.high, old.low + width * x)
        samples = sample(jnp.clip(equation.t0 + offsets, element.first, element.last))
        reach = jnp.abs(equation.t0) + old.high
        noise = jnp.where(first, sampling_noise(samples, reach, width), old.noise)
        height = jnp.maximum(jnp.abs(samples[:, 0]), jnp.abs(samples[:, -1]))
        heights = jnp.where(first, height, old.heights)

        fine = width <= _FINE * (_SAMPLES - 1) * equation.eps * reach
        steps = jnp.diff(samples)
        scores = jnp.abs(jnp.where(fine, steps, jnp.diff(steps, prepend=steps[:, :1])))
        top, mean = scores.max(axis=-1), scores.mean(axis=-1)
        candidate = (top > noise) & jnp.where(
            fine, height <= _MOST_GROWTH * heights[1] + noise, top > _STANDS_OUT * mean
        )
        place = jnp.argmax(scores[jnp.argmax(jnp.where(candidate, top / mean, 0))])
        low = offsets[jnp.maximum(place - jnp.where(fine, 0, _KEPT), 0)]
        high = offsets[jnp.minimum(place + jnp.where(fine, 1, _KEPT), _SAMPLES - 1)]

        at_edge = element.declared[0] & (low == element.start) & (old.level >= _LEVELS_AT_EDGE)
        lost = ~jnp.any(candidate) | at_edge | (old.level >= _MOST_LEVELS)
        found = ~lost & fine & (width <= _FINEST * (_SAMPLES - 1) * equation.eps * reach)
        heights = jnp.stack([height, heights[0]])
        return _Bracket(low, high, old.level + 1, noise, heights, found, lost | found), ()

    zero = jnp.zeros(jax.eval_shape(sample, x).shape[0], equation.real)
    whole = _Bracket(
        low=element.start,
        high=element.start + element.width,
        level=jnp.int32(0),
        noise=zero,
        heights=jnp.stack([zero, zero]),
        found=jnp.array(False),
        done=~wanted,
    )
    last = until(lambda bracket: bracket.done, narrow, whole, (), equation.real)[0]
    return jnp.where(last.found, last.high, np.inf)


def _samplers(system: Discretisation, element: Element, y: Array) -> list[Sampler]:
    """Each datum along t, with the derivatives that a constraint needs. Times are the last axis."""
    equation, order = system.equation, system.order
    held = jnp.broadcast_to(y[:, None], (len(y), _SAMPLES))

    def local(t: Array) -> Array:
        if equation.local is None:
            return jnp.stack(equation.sample_rhs(t, order))
        return jnp.stack(
            derivatives(lambda shift: equation.sample_local(t + shift, held), t, order)
        )

    def kernel(number: int) -> Sampler:
        def sample(t: Array) -> Array:
            """With s at t, and with s in the past, since a jump may show at only one."""
            term, earlier = equation.terms[number], equation.t0 + _EARLIER * element.start
            s = jnp.stack([t, earlier + 0 * t][: 1 + (term.uses_t and term.uses_s)])
            return jnp.stack(term.sample(t[None], s, held_lags(system, number)[:1], order))

        return sample

    kernels = [kernel(i) for i, term in enumerate(equation.terms) if term.uses_t or term.uses_s]
    return [local, equation.sample_A, lambda t: equation.sample_integrand(t, held), *kernels]
