"""What the second solve measures on each element, beyond its own values.

Two solves that agree can still both be wrong. They can share amplified rounding, solve a reduced
equation that has lost a jump, or step over a feature that lies between all their nodes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import Count
from .._backend.small_matrices import largest, magnitude, total
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.mesh import FADING_REPEATS
from .._element.scanning import has_stopped_falling, held_lags, tail
from .._equation.products import entrywise, kernel_times, weighted_entries
from .._history.columns import Carried
from .._history.past import Past
from .._linear.operator import FOLLOWED
from .._scan.element_scan import ElementScan
from .._step.equations import Solved, integrate
from .between_nodes import Magnitudes, Unseen, look_between_nodes
from .responses import (
    AuditorSolve,
    SharedErrors,
    time_rounding_error,
    to_earlier_errors,
    to_probe,
    to_rounding,
    to_shared_errors,
)

_RESIDUAL_ROUNDINGS = 64  # a residual below this many roundings of its row's terms is noise
# Thresholds, in rounding errors, for a tail of g that has stopped falling. Above the first it may
# be a kink, and counts in the estimate. Above the second it cannot be noise, and the element is
# narrowed.
_MAYBE_KINK, _ABOVE_NOISE = 2, 300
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

    largest_g: Array  # (m,), this element included
    left_value: Array  # (r,): y at the start, or NaN if it may jump there
    kink_error: Array  # (r,): the largest error that a kink in s has left in each row
    misfit: Array | None  # (r,): the mean distance of each delayed value from the y that it reads


class Audit(NamedTuple):
    """Each (r,), unless it says otherwise."""

    # Of each component:
    values: Array  # (r, n): the auditor's solution
    height: Array  # max |y| on the element, or the floor that `fronts` sets
    rounding: Array  # the effect of all rounding so far
    noise: Array  # the effect of this element's rounding alone
    cancellation: Array  # the part of that noise which comes from terms that cancel
    shared_error: Array  # the effect of all errors so far that both solves make alike
    inherited_error: Array | None  # under local control, the effect of earlier elements' errors
    tangent: Array | None  # (r, n): the change of the solution along the probe
    from_slope: Array | None  # the error of a derivative by a delay, which moves the elements
    # Of each row of the equation as it was given:
    row_size: Array  # the size of all its terms together
    sensitivity: Array | None  # (r, r): to an error in each component. None in a large system.
    own_sensitivity: Array | None  # the sensitivity to an error on this element alone
    residual: Array  # the part of the residual that rounding does not explain
    roughness: Array  # the tail of an integral that the solution's own tail does not show
    unseen: Unseen
    converges_slowly: Array  # (): whether g may have a kink or a power, beyond its rounding
    outgrows: Array  # (): whether a mode grows, or a determinant falls, too fast for the element
    fastest_mode: Array  # (): a bound on the rates of modes that are too fast for it, or zero


def audit(
    system: Discretisation,
    element: Element,
    index: Count,
    own_integrals: list[Array],
    past: Past,
    solved: Solved,
    so_far: Inherited,
) -> tuple[Carried, Audit]:
    """What later elements carry on, at the auditor's nodes, and the audit."""
    equation, method = system.equation, system.method
    eps, scheme = equation.eps, method.auditor
    t, pointwise = method.each((element.t, solved.pointwise))[1]
    y, g, operator = solved.values[1], solved.integrands[1], solved.operators[1]
    assert past.sizes is not None and past.unresolved is not None
    auditor = AuditorSolve(
        t=t,
        y=y,
        g=g,
        operator=operator,
        pointwise=pointwise,
        own_integrals=own_integrals[1],
        past=Carried.of(system, past.values[1], axis=2),
        past_sizes=past.sizes,
    )
    rounding = to_rounding(system, element, index, auditor, solved.leftover)
    tangent, integrand_tangent = (None, None) if system.probe is None else to_probe(system, auditor)

    lead, forcing = jnp.abs(pointwise.A).max(axis=-1), jnp.abs(pointwise.forcing).max(axis=-1)
    own_terms = weighted_entries(equation, magnitude(auditor.own_integrals[:1]), magnitude(g))[0]
    terms = (past.sizes[0] + own_terms).max(axis=-1)
    terms = terms if past.summed is None else terms + past.summed
    height, largest_g = jnp.abs(y).max(axis=-1), so_far.largest_g
    pointwise_size = effect_on_rows(operator.sensitivity(lead), height) + forcing
    row_size = pointwise_size + total(terms, 1)
    floor = eps * row_size + time_rounding_error(element, t, pointwise.forcing)
    if system.local_control and equation.explicit:
        # Under local control the past is left out. Its terms grow during a long run, and would
        # allow ever larger errors.
        row_size = pointwise_size + total(own_terms.max(axis=-1), 1)

    own_mass = jnp.abs(auditor.own_integrals[0, :, :, -1]).sum(axis=-1)
    lasting_mass = own_mass * _later_growth(system, element)
    noise_in_g = eps * largest_g + rounding.in_integrand
    flat_tail = jnp.where(has_stopped_falling(scheme, g), tail(scheme, g), 0)
    kink = jnp.maximum(flat_tail - _ABOVE_NOISE * noise_in_g, 0)
    maybe_kink = jnp.maximum(flat_tail - _MAYBE_KINK * noise_in_g, 0)
    mismatch = roughness = jnp.zeros_like(forcing)
    if not equation.linear:
        floor += eps * kernel_times(equation, own_mass, operator.integrand_bound(height))
        tails = entrywise(equation, own_mass, tail(scheme, g))
        tails = jnp.maximum(tails, entrywise(equation, lasting_mass, kink))
        roughness = total(tails, 1) / scheme.n
    floor *= _RESIDUAL_ROUNDINGS
    if system.order and pointwise.rounds is not None:
        integral = integrate(system, auditor.own_integrals[:1], g)[0] + auditor.past.g[0]
        side = total(pointwise.A * y, 1) + integral
        mismatch = jnp.abs(side - pointwise.forcing).max(axis=-1)
        constraint = jnp.any(pointwise.rounds[0].elimination.spare_rows, axis=-1)
        smooth = side if equation.linear else integral
        roughness += jnp.where(constraint, tail(scheme, smooth), 0)
    own_g = jnp.abs(g).max(axis=-1)
    sizes = Magnitudes(
        operator=operator,
        own_mass=lasting_mass,
        own_g=own_g,
        largest_g=largest_g,
        rows=row_size,
        noise=rounding.this_element,
        misfit=so_far.misfit,
    )
    scan = None
    if system.scans:
        scan = ElementScan.of(system, element, solved.values, tangent, so_far.left_value)
    unseen = look_between_nodes(
        system, element, y=y, g=g, scan=scan, pointwise=pointwise, sizes=sizes
    )

    carried = Carried(
        g=g,
        rounding=operator.integrand_change(rounding.responses),
        shared_error=None,
        earlier_errors=None,
        tangent=integrand_tangent,
    )
    shared_error = jnp.zeros_like(height)
    if system.follows_shared_errors:
        errors = SharedErrors(
            in_g=unseen.in_integrand + _KINK_IN_MEAN / scheme.n * maybe_kink,
            before_nodes=unseen.before_nodes,
            in_rows=past.unresolved,
            kink_error=jnp.maximum(so_far.kink_error, unseen.in_later_rows),
        )
        of_y, of_g = to_shared_errors(system, index, auditor, errors)
        shared_error = jnp.abs(of_y).max(axis=-1)
        carried = carried._replace(shared_error=of_g)
    inherited_error = None
    if system.local_control:
        change = to_earlier_errors(system, auditor)
        inherited_error = jnp.abs(change).max(axis=-1)
        carried = carried._replace(earlier_errors=operator.integrand_change(change))
    outgrows = jnp.array(False)
    if system.second_kind and not system.mesh_is_given:
        outgrows = operator.outgrows(scheme, pointwise)
        if equation.linear and pointwise.rounds is not None:
            # Where the determinant nearly touches zero, y may have a spike that the data lack.
            logs = pointwise.rounds[-1].elimination.log_determinant
            outgrows |= logs.max() - logs.min() > -float(np.log(_DEEPEST_DIP))
    ends = [] if tangent is None else [tangent[:, -1]]
    outgrows |= operator.failed(shared_error, rounding.this_element, *ends)
    roughness = jnp.maximum(roughness - floor, 0)
    sensitivity = own_sensitivity = operator.sensitivity(lead, own_mass)
    if own_sensitivity is not None:
        sensitivity = operator.sensitivity(lead, terms / jnp.where(largest_g > 0, largest_g, 1))
    return carried, Audit(
        values=y,
        height=operator.floored(height),
        rounding=largest(jnp.abs(rounding.responses).max(axis=-1), 0),
        noise=rounding.this_element,
        cancellation=jnp.minimum(rounding.this_element, _MOST_AMPLIFIED * rounding.direct),
        shared_error=shared_error,
        inherited_error=inherited_error,
        tangent=tangent,
        from_slope=_error_from_slope(system, element, y, rounding.this_element, roughness),
        row_size=operator.floored(row_size),
        sensitivity=sensitivity,
        own_sensitivity=own_sensitivity,
        residual=jnp.maximum(mismatch - floor, 0),
        roughness=roughness,
        unseen=unseen._replace(
            in_rows=jnp.maximum(unseen.in_rows - floor, 0),
            in_integrals=jnp.maximum(unseen.in_integrals + past.unresolved - floor, 0),
        ),
        converges_slowly=jnp.any(maybe_kink > 0),
        outgrows=outgrows,
        fastest_mode=_fastest_mode(system, element, auditor),
    )


def effect_on_rows(sensitivity: Array | None, error: Array) -> Array:
    """What an error in y does to each row of the equation. In a large system the two are equal."""
    return error if sensitivity is None else total(sensitivity * error, 1)


def _fastest_mode(system: Discretisation, element: Element, auditor: AuditorSolve) -> Array:
    """The rate at which the gain of the integrals falls below 1, if they have that much."""
    equation = system.equation
    if not system.looks_for_modes:
        return jnp.zeros((), equation.real)
    gain = auditor.operator.gain(system, auditor.pointwise)
    # The step from y to its delayed value has a gain of 1 at every rate.
    steps = 2 if equation.lookups is not None and not equation.large else 1
    rate = FOLLOWED * system.method.auditor.n / element.width
    for number, term in enumerate(equation.terms):
        if term.ends or not term.constant:  # the gain of a short memory starts to fall only later
            rate = jnp.maximum(rate, 2 / held_lags(system, number)[0, 0])
    bound = _MODE_MARGIN * rate * gain ** (steps / (1 - equation.alphas.max()))
    return jnp.where(gain > _SUSTAINING_GAIN, bound, 0)


def _error_from_slope(
    system: Discretisation, element: Element, y: Array, noise: Array, roughness: Array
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
    error = tail(scheme, y)
    if system.equation.singular:  # y may be smooth where g is not, and still inherits its error
        error = jnp.maximum(error, scheme.n * roughness)
    matters = system.probe.edges_move & (error > _ABOVE_NOISE * noise)
    return jnp.where(matters, _SLOPE_SHARE * scheme.n**2 * error * move / element.width, 0)


def _later_growth(system: Discretisation, element: Element) -> Array | float:
    """The element's weight in the integral at t1, over its weight at its own end.

    For a fractional order above 1 the kernel grows with the lag, so this exceeds 1.
    """
    equation = system.equation
    if not equation.singular:
        return 1.0
    ahead = jnp.maximum((equation.length - element.start) / element.width, 1)
    return ahead ** -equation.alphas.min(axis=0)
