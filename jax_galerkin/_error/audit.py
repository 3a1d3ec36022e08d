"""What the second solve measures on each element, beyond its own values.

Two solves that agree can still both be wrong. They can share amplified rounding, solve a reduced
equation that has lost a jump, or step over a feature that lies between all their nodes. So the
audit gathers the element's `Defect`, and solves for the response to it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import Count
from .._backend.reductions import Largest, any_of, reduced
from .._backend.small_matrices import largest, magnitude, total
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.mesh import FADING_REPEATS
from .._element.profile import Profile
from .._element.scanning import held_lags
from .._equation.products import entrywise, kernel_times
from .._history.columns import Carried
from .._index.structure import determinant_dips
from .._linear.operator import FOLLOWED
from .._scan.element_scan import ElementScan
from .._step.equations import integrate
from .._step.newton import Solved
from .auditor import Auditor
from .between_nodes import look_between_nodes
from .defect import Defect
from .response import response_to, to_earlier_errors, to_probe
from .rounding import rounding_errors, time_rounding_error

_RESIDUAL_ROUNDINGS = 64  # a residual below this many roundings of its row's terms is noise
# Thresholds, in rounding errors, for a tail of g that has stopped falling. Above the first it may
# be a kink, and counts in the estimate. Above the second it cannot be noise, and the element is
# narrowed.
_MAYBE_KINK, _ABOVE_NOISE = 2, 300
_ROUNDINGS_OF_Y = 2  # the noise that is assumed in y until the response to rounding is known
# A kink or a jump moves the mean of g by at most this many times its tail, over n.
_KINK_IN_MEAN = 3
# If the integrals amplify rounding by more than this, the equation is growing. Only the part below
# that is taken as a sign of terms that cancel.
_MOST_AMPLIFIED = 30
# At an element's left edge, a slope is wrong by up to 2 n² times the tail over the width. This
# share of n² counts, since a derivative may be 30 times further off than elements are chosen for.
_SLOPE_SHARE = 0.1
# A determinant that touches zero between two nodes falls below this share of its largest value.
_DEEPEST_DIP = 0.01
# A mode needs a gain of 1. The gain is only estimated, and so is the rate at which it falls to 1.
_SUSTAINING_GAIN, _MODE_MARGIN = 0.8, 4


class Inherited(NamedTuple):
    """What the audit must know of the elements so far."""

    left_value: Array  # (r,): y at the start, or NaN if it may jump there
    in_blocks: Array | None  # the largest `Defect.in_blocks`, if the kernel depends on s
    in_integrals: Array  # (r,): what the panels of the past have left unresolved
    misfit: Array | None  # (r,): the mean distance of each delayed value from the y that it reads


class Audit(NamedTuple):
    """Each (r,), unless it says otherwise."""

    y: Profile
    defect: Defect  # less what rounding explains
    # Of each component:
    height: Array  # max |y| on the element, or the floor that `fronts` sets
    rounding: Array  # the response to all rounding so far
    noise: Array  # to this element's rounding alone
    cancellation: Array  # the part of that noise which comes from terms that cancel
    shared_error: Array  # the response to the rest of all defects so far
    inherited_error: Array | None  # under local control, the effect of earlier elements' errors
    tangent: Profile | None  # the change of the solution along the probe
    from_slope: Array | None  # the error of a derivative by a delay, which moves the elements
    # Of each row of the equation as it was given:
    row_size: Array  # the size of all its terms together
    sensitivity: Array | None  # (r, r): to an error in each component, if there is a residual
    own_sensitivity: Array | None  # that on this element alone. None in a large system.
    residual: Array | None  # if a constraint is differentiated, what rounding does not explain
    roughness: Array  # the tail of an integral that the solution's own tail does not show
    # Of the element:
    converges_slowly: Array  # whether g may have a kink or a power, beyond its rounding
    outgrows: Array  # whether a mode grows, or a determinant falls, too fast for the element
    fastest_mode: Array | None  # a bound on the rates of modes that are too fast for it, or zero


def audit(
    system: Discretisation,
    element: Element,
    index: Count,
    auditor: Auditor,
    solved: Solved,
    so_far: Inherited,
) -> tuple[Carried, Audit]:
    """What later elements carry on, at the auditor's nodes, and the audit."""
    eps, scheme = system.equation.eps, system.method.auditor
    y, g, operator, sizes = auditor.y, auditor.g, auditor.operator, auditor.sizes
    tangent, tangent_of_g = None, None
    if system.probe is not None:
        change, tangent_of_g = to_probe(system, auditor)
        tangent = Profile.of(scheme, change)
    scan = None
    if system.scans:
        scan = ElementScan.of(system, element, solved.values[0], y, tangent, so_far.left_value)

    rounding, direct = rounding_errors(system, element, index, auditor, solved.leftover)
    of_rounded_y = operator.integrand_bound(_ROUNDINGS_OF_Y * eps * y.height)
    from_kinks = _KINK_IN_MEAN / scheme.n * _kinks(auditor, _MAYBE_KINK, of_rounded_y)
    defect = Defect(rounding=rounding, in_integrals=so_far.in_integrals, in_g=from_kinks)
    defect = defect.plus(look_between_nodes(system, element, auditor, scan, so_far.misfit))
    if so_far.in_blocks is not None:
        defect = defect._replace(in_blocks=jnp.maximum(so_far.in_blocks, defect.in_blocks))
    response = response_to(system, index, auditor, defect)

    rest = jnp.zeros_like(y.values) if response.to_the_rest is None else response.to_the_rest
    changes = largest(jnp.abs(response.to_rounding), 0), response.to_own_rounding, rest
    of_rounding, noise, shared_error = reduced(*(Largest(jnp.abs(x)) for x in changes))
    noise_in_g = operator.integrand_noise(magnitude(y.values), response.to_own_rounding)
    inherited_error, inherited_in_g = None, None
    if system.local_control:
        change = to_earlier_errors(system, auditor)
        inherited_error, inherited_in_g = jnp.abs(change).max(-1), operator.integrand_change(change)

    floor = _noise_in_rows(system, element, auditor)
    residual, roughness = _unexplained(system, auditor, noise_in_g)
    roughness = jnp.maximum(roughness - floor, 0)
    sensitivity = None
    if residual is not None:
        whole_mass = sizes.terms / jnp.where(sizes.largest_g > 0, sizes.largest_g, 1)
        sensitivity = operator.sensitivity(sizes.lead, whole_mass)
        residual = jnp.maximum(residual - floor, 0)
    ends = [] if tangent is None else [tangent.values[:, -1]]
    carried = Carried(
        g=g.values,
        rounding=response.rounding_in_g,
        shared_error=response.the_rest_in_g,
        earlier_errors=inherited_in_g,
        tangent=tangent_of_g,
    )
    return carried, Audit(
        y=y,
        defect=defect._replace(
            in_rows=jnp.maximum(defect.in_rows - floor, 0),
            in_integrals=jnp.maximum(defect.in_integrals - floor, 0),
        ),
        height=operator.floored(y.height),
        rounding=of_rounding,
        noise=noise,
        cancellation=jnp.minimum(noise, _MOST_AMPLIFIED * direct) if system.second_kind else noise,
        shared_error=shared_error,
        inherited_error=inherited_error,
        tangent=tangent,
        from_slope=_error_from_slope(system, element, y, noise, roughness),
        row_size=operator.floored(sizes.judged_rows),
        sensitivity=sensitivity,
        own_sensitivity=operator.sensitivity(sizes.lead, sizes.mass),
        residual=residual,
        roughness=roughness,
        converges_slowly=any_of(_kinks(auditor, _MAYBE_KINK, noise_in_g) > 0),
        outgrows=_outgrows(system, auditor) | operator.failed(shared_error, noise, *ends),
        fastest_mode=_fastest_mode(system, element, auditor) if system.looks_for_modes else None,
    )


def _kinks(auditor: Auditor, roundings: int, noise_from_y: Array) -> Array:
    """(m,): a tail of g that has stopped falling, less so many rounding errors."""
    g, largest_g = auditor.g, auditor.sizes.largest_g
    noise = float(np.finfo(largest_g.dtype).eps) * largest_g + noise_from_y
    return jnp.maximum(jnp.where(g.flat, g.tail, 0) - roundings * noise, 0)


def _noise_in_rows(system: Discretisation, element: Element, auditor: Auditor) -> Array:
    equation, sizes = system.equation, auditor.sizes
    terms = sizes.rows
    if not equation.linear:
        terms += kernel_times(
            equation, sizes.mass, auditor.operator.integrand_bound(auditor.y.height)
        )
    of_time = time_rounding_error(system, element, auditor.pointwise.forcing)
    return _RESIDUAL_ROUNDINGS * (equation.eps * terms + of_time)


def _unexplained(
    system: Discretisation, auditor: Auditor, noise_in_g: Array
) -> tuple[Array | None, Array]:
    """The residual and the roughness of an `Audit`, with their noise still in them."""
    equation, scheme, sizes = system.equation, system.method.auditor, auditor.sizes
    pointwise, roughness = auditor.pointwise, jnp.zeros_like(sizes.rows)
    if not equation.linear:
        kinks = entrywise(equation, sizes.lasting_mass, _kinks(auditor, _ABOVE_NOISE, noise_in_g))
        tails = jnp.maximum(entrywise(equation, sizes.mass, auditor.g.tail), kinks)
        roughness = total(tails, 1) / scheme.n
    if not system.differentiates:
        return None, roughness
    assert pointwise.rounds is not None
    integral = integrate(system, auditor.own_integrals[:1], auditor.g.values)[0] + auditor.past.g[0]
    side = total(pointwise.A * auditor.y.values, 1) + integral
    constraint = jnp.any(pointwise.rounds[0].elimination.spare_rows, axis=-1)
    tail = Profile.of(scheme, side if equation.linear else integral).tail
    return jnp.abs(side - pointwise.forcing).max(-1), roughness + jnp.where(constraint, tail, 0)


def _outgrows(system: Discretisation, auditor: Auditor) -> Array:
    pointwise = auditor.pointwise
    if not system.second_kind or system.mesh_is_given:
        return jnp.array(False)
    outgrows = auditor.operator.outgrows(system.method.auditor, pointwise)
    if not system.equation.linear or pointwise.rounds is None:
        return outgrows
    # Where the determinant nearly touches zero, y may have a spike that the data lack.
    return outgrows | determinant_dips(pointwise.rounds, _DEEPEST_DIP)


def _fastest_mode(system: Discretisation, element: Element, auditor: Auditor) -> Array:
    """The rate at which the gain of the integrals falls below 1, if they have that much."""
    equation = system.equation
    gain, steps = auditor.operator.gain(system, auditor.pointwise)
    rate = FOLLOWED * system.method.auditor.n / element.width
    for number, term in enumerate(equation.terms):
        if term.ends or not term.constant:  # the gain of a short memory starts to fall only later
            rate = jnp.maximum(rate, 2 / held_lags(system, number)[0, 0])
    bound = _MODE_MARGIN * rate * gain ** (steps / (1 - equation.alphas.max()))
    return jnp.where(gain > _SUSTAINING_GAIN, bound, 0)


def _error_from_slope(
    system: Discretisation, element: Element, y: Profile, noise: Array, roughness: Array
) -> Array | None:
    """The error that the slope of y adds to a derivative by a delay.

    The edges move with the delay, so the derivative at a fixed time includes the slope of y. That
    slope is less accurate on a narrow element, such as those next to a fractional power.
    """
    lookups, scheme = system.equation.lookups, system.method.auditor
    if lookups is None or system.probe is None:
        return None
    # How far the element would move if each delay doubled, or grew by one unit of time if that is
    # more.
    repeats = jnp.minimum((element.start + element.width) / lookups.lags.min(), FADING_REPEATS)
    move = repeats * jnp.maximum(lookups.lags.max(), jnp.minimum(system.equation.length, 1))
    error = y.tail
    if system.equation.singular:  # y may be smooth where g is not, and still inherits its error
        error = jnp.maximum(error, scheme.n * roughness)
    matters = system.probe.edges_move & (error > _ABOVE_NOISE * noise)
    return jnp.where(matters, _SLOPE_SHARE * scheme.n**2 * error * move / element.width, 0)
