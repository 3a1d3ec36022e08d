"""Judging a trial element, and choosing the width of the next.

The auditor's solution is judged, because its nodes reach the edges and its top coefficients show
what the main scheme misses. This controls the error that each element adds. Whether their sum is
small enough is judged afterwards.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.reductions import all_of, any_of, most
from .._element.discretisation import Discretisation
from .._element.profile import Profile
from .._error.audit import Audit
from .._error.tangent import TANGENT_ALLOWANCE, tangent_error, tangent_scale
from .._plan.tolerance import Tolerance, ratio

# A tail below `_NOISE` rounding errors is noise, which no narrower element removes. If the
# coefficients have also stopped falling, the limit is `_FLAT_NOISE`.
_NOISE, _FLAT_NOISE = 8, 300
# A component whose terms cancel is allowed many roundings of them, as room for its estimate. Its
# elements aim this many times lower, so that it still gets the digits that it can have.
_HEADROOM = 30
# An element with a kink gets this share of the usual allowance, since its estimate is the least
# sure.
_KINK_SHARE = 0.1
# The excess that is assumed when the tail is only noise, so that the next element can grow.
_ROOM_IN_NOISE = 0.02
# A jump between two elements is divided by this, since most of it may be the earlier one's error.
_EARLIER_SHARE = 4
# A rejected trial shows the size of y if its tail is below this share of its height.
_ROUGHLY_RIGHT = 0.05

# The next width aims at this share of the allowed error, so that few trials are rejected.
_AIM = 0.4
# Bounds on the ratio of one trial's width to the last, so that one odd estimate does little harm.
_MOST_GROWTH, _MOST_SHRINKING, _LEAST_SHRINKING = 8.0, 0.25, 0.8
# Bounds on the extra factor that follows a trend in the widths, and the power that damps it.
_TREND_RANGE, _TREND_DAMPING = (0.5, 4.0), 0.7
# A smaller ratio of successive widths may come only from the phase of an oscillation.
_CLEAR_TREND = 1.15
_LEAST_TELLING = 1e-3  # below this excess, a tail says little of the trend
# Where y is a fractional power of the time since an edge, elements grow geometrically. Their span
# is that time at their end, over that time at their start. The second element gets `_FIRST_SPAN` if
# the first was below the share `_DIVED` of the interval. None gets more than `_MOST_SPAN`.
_FIRST_SPAN, _DIVED, _MOST_SPAN = 8.0, 1e-3, 20.0
_LOWEST_ORDER = 0.05  # the error is assumed to fall at least like the width to this power
_DEEPEST_DIVE = 1e-20  # the smallest factor by which one trial may shrink toward a declared edge
_FAULT_SHRINKING = 1 / 16  # the factor after repeated trials that gave no values at a declared edge


class Sizes(NamedTuple):
    """The largest seen so far, in rejected trials too. Each is (r,)."""

    solution: Array
    noise: Array
    tangent: Any  # None unless there is a probe
    rows: Array  # the size of the terms in each row of the equation


class Trial(NamedTuple):
    width: Array
    excess: Array  # error over what is allowed


def with_element(sizes: Sizes, audit: Audit) -> Sizes:
    tangent = audit.tangent and audit.tangent.height
    of_element = Sizes(audit.height, audit.cancellation, tangent, audit.row_size)
    return jax.tree.map(jnp.fmax, sizes, of_element)


def with_hints(sizes: Sizes, audit: Audit, failed: Array) -> Sizes:
    """A rejected trial that is roughly right still shows how large the solution will be.

    Without that, a power of t - t0 would be measured against itself and never pass. A trial in
    which g switches is not trusted: it may have switched far too early, and be far too large.
    """

    def trusted(profile: Profile) -> Array:
        return (profile.tail < _ROUGHLY_RIGHT * profile.height) & ~failed & ~audit.defect.switches

    components = trusted(audit.y)
    taken = Sizes(
        solution=components,
        noise=all_of(components),
        tangent=audit.tangent and trusted(audit.tangent),
        rows=any_of(components),
    )
    return jax.tree.map(jnp.where, taken, with_element(sizes, audit), sizes)


def excess_of(
    system: Discretisation,
    audit: Audit,
    sizes: Sizes,
    left_value: Array,
    at_start: Array,
    tolerance: Tolerance,
    share: Array,
) -> tuple[Array, Array]:
    """The error over what is allowed: of the solution, and of its change along the probe.

    `sizes` include this element, and `share` is the part of the tolerance that it may use.
    """
    scheme, user_size = system.method.auditor, system.equation.user_size
    underflow = system.equation.underflow
    allowed = tolerance.allowed(sizes.solution, sizes.noise)
    error, flat = audit.y.tail, audit.y.flat
    floor = jnp.where(flat, jnp.minimum(_FLAT_NOISE * audit.noise, allowed / 4), 0)
    floor = jnp.maximum(floor, _NOISE * audit.noise + underflow)
    if scheme.family == "radau":
        error = jnp.maximum(error, _left_error(system, audit, left_value, at_start, error, floor))
    error = jnp.maximum(error, audit.defect.in_y)
    aimed = tolerance.allowed(sizes.solution, sizes.noise / _HEADROOM)
    excess = ratio(error, jnp.maximum(jnp.where(flat, _KINK_SHARE * share, share) * aimed, floor))
    excess = most(
        jnp.where(error <= floor, jnp.minimum(excess, _ROOM_IN_NOISE), excess)[:user_size]
    )

    relative = jnp.maximum(tolerance.relative(sizes.solution), system.equation.eps)
    data = most(
        ratio(audit.roughness + audit.defect.in_rows, share * relative * sizes.rows + underflow)
    )
    excess = jnp.maximum(
        jnp.maximum(excess, data), audit.outgrows.astype(data.dtype) * 2.0 ** min(scheme.n, 100)
    )
    if audit.tangent is None:
        return excess, jnp.zeros_like(excess)
    scale = tangent_scale(sizes.tangent, sizes.solution)
    change = ratio(tangent_error(system, audit, scale), TANGENT_ALLOWANCE * relative * scale)
    if audit.from_slope is not None:
        limit = TANGENT_ALLOWANCE * relative * sizes.solution
        change = jnp.maximum(change, ratio(audit.from_slope, limit))
    return excess, most(change[:user_size])


def _left_error(
    system: Discretisation,
    audit: Audit,
    left_value: Array,
    at_start: Array,
    error: Array,
    floor: Array,
) -> Array:
    """The error at the left edge, which Radau nodes do not reach."""
    scheme = system.method.auditor
    jump = jnp.abs((audit.y.coefficients * scheme.left_edge).sum(axis=-1) - left_value)
    jump = jnp.where(at_start, jump, jump / _EARLIER_SHARE) - _EARLIER_SHARE * floor
    # A power of t - t0 is in error by about n times its tail.
    unknown = jnp.where(error > floor, error * system.method.singular * scheme.n, 0)
    return jnp.where(jnp.isnan(jump), unknown, jump)


def width_after_success(
    n: int, trial: Trial, before: Trial, cut_short: Array, after_rejection: Array
) -> Array:
    """The next width.

    `before` is the previous accepted trial. Just after a rejection it does not grow.
    """
    excess = jnp.clip(trial.excess, 1e-30, 1)
    factor = (_AIM / excess) ** (1 / n)
    # Follow the trend of the last two elements: toward a layer, or away from a singularity.
    gain = jnp.clip(before.excess, _LEAST_TELLING, 1) / jnp.maximum(excess, _LEAST_TELLING)
    trend = trial.width / before.width * gain ** (1 / n)
    # On rough data a narrower element gains little, and an undamped trend would feed on itself.
    trend = jnp.clip(jnp.maximum(trend, trend**_TREND_DAMPING), *_TREND_RANGE)
    clear = (before.width > 0) & (jnp.maximum(trend, 1 / trend) > _CLEAR_TREND)
    factor *= jnp.where(clear, trend, 1)
    least = jnp.where(cut_short, 1, _MOST_SHRINKING)
    return trial.width * jnp.clip(factor, least, jnp.where(after_rejection, 1, _MOST_GROWTH))


def width_beside_power(
    n: int, trial: Trial, age: Array, length: Array, after_rejection: Array
) -> Array:
    """The next width if y is a power of the time since an edge, or else zero.

    The trial began `age` after that edge. If it ends at s times that age, each further degree
    lowers its error by the factor (√s - 1) / (√s + 1). The factor levels off for large s, so the
    width can grow faster than the usual rule allows.
    """
    span = 1 + trial.width / age
    widest = jnp.where(after_rejection, span, _MOST_SPAN)
    factor, limit = ((jnp.sqrt(x) - 1) / (jnp.sqrt(x) + 1) for x in (span, widest))
    # The solution grows on the next element too, by up to its span, and the error with it.
    factor *= (_AIM / (jnp.maximum(trial.excess, 1e-30) * _MOST_SPAN)) ** (1 / n)
    factor = jnp.minimum(factor, limit)
    span = jnp.where(age > 0, ((1 + factor) / (1 - factor)) ** 2, _FIRST_SPAN)
    graded = (2 * trial.width > age) & ((age > 0) | (trial.width < _DIVED * length))
    return jnp.where(graded, (age + trial.width) * (span - 1), 0)


def width_after_failure(n: int, trial: Trial, before: Trial, declared: Array, deep: Array) -> Array:
    """`before` is the trial that was rejected before this one, or zeros.

    A trial is `deep` if it is too narrow for anything but a power to be the cause of its failure.
    """
    observed = jnp.log(before.excess / trial.excess) / jnp.log(before.width / trial.width)
    repeated = (before.width > 0) & jnp.isfinite(observed)
    order = jnp.where(repeated, jnp.clip(observed, _LOWEST_ORDER, n), n)
    factor = jnp.minimum((_AIM / trial.excess) ** (1 / order), _LEAST_SHRINKING)
    # At a declared edge the solution may be a power, and its observed order can be followed far.
    power = repeated & declared & ((observed > _LOWEST_ORDER / 2) | deep)
    dive = jnp.clip((trial.width / before.width) ** 2, _DEEPEST_DIVE, _MOST_SHRINKING)
    stuck = declared & jnp.isinf(trial.excess) & jnp.isinf(before.excess)
    least = jnp.where(power, dive, jnp.where(stuck, _FAULT_SHRINKING, _MOST_SHRINKING))
    return trial.width * jnp.maximum(factor, least)
