"""Whether anything can hide between two neighbouring samples, as their levels tell it.

One switch between them hides nothing, since both of its sides are sampled. Two may enclose a pulse.
So may a level that bends toward its threshold and back, or a ramp that passes in one step.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .levels import Levels, Switch, ramp_limit
from .rounding import noise_of

_LONGEST_STEP = 2  # of a ramp between two samples, which then meet a Gaussian within 12% of its top
# A level may have reached its threshold if it bends by more than this share of its distance. A
# corner between two samples bends it by twice the distance.
_NEAR = 0.5
_ROUNDINGS = 4  # the noise that a level has in any case, in roundings of its value


def may_hide(levels: Levels, twins: Levels | None, gaps: Array, rounding: Array) -> Array:
    """One answer for each of the `gaps` between the samples, which lie along the last axis.

    The `twins` of the levels show their noise. `rounding` is that of the times.
    """
    hides = jnp.zeros(gaps.shape, bool)
    if levels.ramps is not None:
        ramps, limit = levels.ramps, ramp_limit(gaps.dtype)
        noise = _noise(ramps, twins and twins.ramps)
        bend = _bend(ramps, noise, gaps, rounding)
        left, right = _ends(ramps)
        low, high = jnp.minimum(left, right) - bend, jnp.maximum(left, right) + bend
        step = jnp.clip(high, -limit, limit) - jnp.clip(low, -limit, limit)
        hides |= jnp.any(step > _LONGEST_STEP + jnp.minimum(*_ends(noise)), axis=0)
    if levels.switches is not None:
        noise = _noise(levels.switches.value, twins and twins.switches and twins.switches.value)
        hides |= _encloses(levels.switches, noise, gaps, rounding)
    return hides & (gaps > rounding)


def gaps_per_piece(levels: Levels) -> Array:
    """For each gap, how many such would fit into the piece of a table or a period that it is in."""
    if levels.switches is None:
        assert levels.ramps is not None
        return jnp.full_like(levels.ramps[0, 1:], np.inf)
    value, low, high, _ = levels.switches
    ratios = (high - low)[..., 1:] / jnp.abs(jnp.diff(value))
    return jnp.where(ratios > 0, ratios, np.inf).min(axis=0)


def _encloses(switch: Switch, noise: Array, gaps: Array, rounding: Array) -> Array:
    (left, right), (low, next_low), (high, next_high) = map(_ends, switch[:3])
    change = jnp.abs(right - left)
    moves = (low != next_low) & (change > jnp.minimum(*_ends(noise)))
    crosses = moves & ((high == next_low) | (low == next_high))

    distances = jnp.minimum(switch.value - switch.low, switch.high - switch.value)
    margin = jnp.where(crosses, change, jnp.minimum(*_ends(distances)))
    grazes = _bend(switch.value, noise, gaps, rounding) > _NEAR * jnp.abs(margin)

    # Switches at the same place count as one, as when two tables have the same knots.
    place = (jnp.where(right > left, high, low) - left) / (right - left)
    counts = crosses & ~switch.slight[:, 1:] & (len(left) > 1)
    spread = jnp.where(counts, place, 0).max(axis=0) - jnp.where(counts, place, 1).min(axis=0)
    return jnp.any(grazes | (moves & ~crosses), axis=0) | (2 * spread * gaps > rounding)


def _bend(values: Array, noise: Array, gaps: Array, rounding: Array) -> Array:
    """For each gap, the larger of the second differences at its ends, less their noise."""
    slopes = jnp.diff(values) / gaps
    doubt = (jnp.add(*_ends(noise)) + rounding / 2 * jnp.abs(slopes)) / gaps
    doubt = jnp.where(gaps > rounding / 2, doubt, np.inf)  # two samples at one time have no slope
    turns = jnp.abs(jnp.diff(slopes)) - jnp.add(*_ends(doubt))
    return gaps * jnp.maximum(*_ends(jnp.pad(jnp.maximum(turns, 0), [(0, 0), (1, 1)])))


def _noise(values: Array, twins: Array | None) -> Array:
    own = _ROUNDINGS * float(np.finfo(values.dtype).eps) * jnp.abs(values)
    return own if twins is None else own + noise_of(twins)


def _ends(x: Array) -> tuple[Array, Array]:
    """The samples at the left of each gap, and those at its right."""
    return x[..., :-1], x[..., 1:]
