"""Levels: the values inside a function at which it switches or peaks.

A box 1e-7 wide shows in no sample of its function. But it is made by comparing t with two numbers,
and a Gaussian by the exponential of a parabola. Those inner values are smooth, so a few samples of
them tell where to look.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.fusion import stored

# Beyond an argument of -log(eps) times this, an exponential or a sigmoid is flat.
_FLAT_BEYOND = 2
_HIGH_POWER = 16  # a higher power peaks as an exponential does, where its base is near 1
_TAIL_GAIN = 4  # a function with long tails changes as much over a factor e as exp does over this


class Switch(NamedTuple):
    """A choice, which stays the same while `value` is between `low` and `high`."""

    value: Array
    low: Array
    high: Array
    slight: Any = False  # whether it is one of many kinks, no two of which enclose a pulse


class Levels(NamedTuple):
    """Each array has a row for each level. One of the two may be None."""

    switches: Switch | None
    # The function is smooth on any stretch over which each of these changes by about 1.
    ramps: Array | None


def gathered(switches: Sequence[Switch], ramps: Sequence[Array], real: np.dtype) -> Levels:
    def joined(parts: Sequence[Any], dtype: Any = real) -> Array:
        return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in parts])

    if not switches:
        return Levels(None, stored(joined(ramps or [0.0])))  # an opaque function may have none
    values, lows, highs, slights = zip(*switches, strict=True)
    slight = [jnp.full(jnp.shape(x), jnp.all(y)) for x, y in zip(values, slights, strict=True)]
    switch = Switch(stored(joined(values)), joined(lows), joined(highs), joined(slight, bool))
    return Levels(switch, stored(joined(ramps)) if ramps else None)


def ramp_limit(real: np.dtype) -> float:
    return -_FLAT_BEYOND * float(np.log(np.finfo(real).eps))


def sign_of(x: Array) -> Switch:
    return Switch(x, jnp.where(x > 0, 0, -np.inf), jnp.where(x > 0, np.inf, 0))


def pole_of(x: Array) -> Switch:
    """Its two sides do not meet, so to pass from one to the other is to skip what lies between."""
    x = jnp.abs(x) if jnp.iscomplexobj(x) else x
    gap = float(np.finfo(x.dtype).tiny)
    return Switch(x, jnp.where(x > 0, gap, -np.inf), jnp.where(x > 0, np.inf, 0))


def whole_part_of(x: Array) -> Switch:
    return Switch(x, jnp.floor(x), jnp.floor(x) + 1)


def place_among(knots: Array, x: Array, index: Array) -> Switch:
    """`index` is the result of `searchsorted`."""
    ends = jnp.concatenate([np.array([-np.inf], x.dtype), knots, np.array([np.inf], x.dtype)])
    return Switch(x, *(ends.at[index + i].get(mode="clip") for i in (0, 1)))


def lead_of(x: Array, axes: Any) -> Switch:
    """Whether each entry is the largest along these axes."""
    largest = x.max(axis=axes, keepdims=True)
    second = jnp.where(x == largest, -np.inf, x).max(axis=axes, keepdims=True)
    return sign_of(x - jnp.where(x == largest, second, largest))


def high_power_of(x: Array, exponent: Array | int) -> Array:
    """About exponent × log |x| where |x| is near 1, and bounded elsewhere."""
    size = jnp.abs(x)
    return jnp.where(jnp.abs(exponent) > _HIGH_POWER, 2 * exponent * (size - 1) / (size + 1), 0)


def is_high_power(exponent: int) -> bool:
    return abs(exponent) > _HIGH_POWER


def long_tails_of(x: Array) -> Array:
    return _TAIL_GAIN * lax.asinh(x)
