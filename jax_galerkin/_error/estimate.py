"""The error estimate, which grows element by element from a solve and its audit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored_together
from .._element.discretisation import Discretisation
from .._element.element import Element, follows_narrowest_start
from .._element.scanning import has_stopped_falling, tail
from .._equation.status import Fault, Status, fault, first_fault, no_fault
from .._index.survey import Survey
from .._plan.tolerance import Tolerance, default_atol, ratio
from .audit import Audit, effect_on_rows
from .tangent import Tangent, add_to_tangent

_SAFETY = 1.5  # the safety factor on the difference between the main solve and the auditor
# The safety factor on an error that is known only relative to a row of the equation.
_ROW_SAFETY = 2
# Rounding is blamed for an error if the estimate of rounding is at least this share of it. The
# share is small because the difference of two solves holds several times the rounding of one.
ROUNDING_SHARE = 1 / 30
_LOST = 0.01  # a value counts as lost if its error is above this share of it
_TROUGH = 1e-3  # a component is in a trough below this share of its largest value so far
# A residual counts as a hidden jump in the data if it exceeds these multiples of what the known
# errors, and the tails, can explain.
_BEYOND_ERROR, _BEYOND_TAIL = 10, 4
# Near a declared edge y can be so steep that rounding t changes it. The change over this many
# roundings of t is not held against the tolerance, up to the given share of the size of y.
_TIME_ROUNDINGS, _MOST_EXCUSED = 32, 0.1
# That allowance applies within this many times √eps |t| of the edge. Further away, even t^0.1 is
# not steep enough to need it.
_BESIDE = 4
# The coefficients of (t - t0)^β fall like k^(-1-2β). So 2β is their measured exponent less 1, and
# less a margin of 0.5. The result is clipped to this range.
_DECAY_OFFSET, _POWER_RANGE = 1.5, (0.2, 4.0)
# The difference of two solves holds up to this many times the rounding of one.
_NOISE_IN_DIFFERENCE = 8


class Troughs(NamedTuple):
    """Tracks errors that swamp a component while it is tiny, and grow with it when it recovers.

    The first axis of each field has two entries: for the whole error, and for rounding alone.
    """

    lost_digits: Array  # (2, r): whether a component has been so small that the error swamped it
    error_regrew: Array  # (2,): whether such an error has then grown to the size of the solution

    def add_element(self, errors: Array, height: Array, scale: Array) -> "Troughs":
        lost_digits = self.lost_digits | ((errors > _LOST * height) & (height < _TROUGH * scale))
        return Troughs(
            lost_digits, self.error_regrew | (lost_digits & (errors > _LOST * scale)).any(axis=1)
        )


class Estimate(NamedTuple):
    """Maxima over the elements so far. Each has shape (r,), unless it says otherwise."""

    error: Array
    # What is compared with the tolerance: the error, or under local control that of one element,
    # less the part that the rounding of t explains.
    judged: Array
    rounding: Array  # the part of that which is amplified rounding
    scale: Array  # max |y|
    noise: Array  # the rounding of the terms that cancel in each component
    rows: Array  # the size of each row's terms
    roughness: Array  # as in `Audit`
    sensitivity: Array | None  # (r, r)
    troughs: Troughs
    unseen: Array  # (): the largest error of a row, as a share of it, that the nodes do not show
    quadrature: Array  # (): like `unseen`, for errors of the integrals
    swamped: Array  # (): whether rounding has, at some time, taken every digit
    outgrown: Array  # ()
    fastest_mode: Array  # (): as in `Audit`
    converges_slowly: (
        Array  # (): whether the integral over some element converged only like a power of n
    )
    good_until: Array  # (): the latest offset up to which the tolerance is met
    within_tolerance: Array  # (): whether it is still met at the end of the last element
    improvable: Array  # (): whether it was first missed for a reason other than rounding
    jump: Fault
    tangent: Tangent | None
    last_digit: Array | None  # (): under local control, the offset up to which y has a digit

    def without_digits(self) -> Array:
        """(r,): whether earlier errors have swamped a component that each element had resolved."""
        return (self.error > self.scale / 2) & (self.judged < _LOST * self.scale)

    def total(self, error: Array) -> Array:
        """An error of each component, plus the errors that are known only relative to the rows."""
        return error + _ROW_SAFETY * (self.unseen + self.quadrature) * self.scale


def first_estimate(system: Discretisation, survey: Survey) -> Estimate:
    zero, no = jnp.zeros(system.equation.size, system.equation.real), jnp.array(False)
    pieces = system.pieces
    moves = no if pieces is None else pieces.jump_moves
    from_slope = None if system.equation.lookups is None else zero
    return Estimate(
        error=zero,
        judged=zero,
        rounding=zero,
        scale=zero,
        noise=zero,
        rows=survey.forcing,
        roughness=zero,
        sensitivity=None if system.equation.large else zero[:, None] + zero,
        troughs=Troughs(jnp.stack([zero, zero]) > 0, jnp.zeros(2, bool)),
        unseen=zero[0],
        quadrature=zero[0] if pieces is None else pieces.missed,
        swamped=no,
        outgrown=no,
        fastest_mode=zero[0],
        converges_slowly=no,
        good_until=zero[0],
        within_tolerance=~no,
        improvable=no,
        jump=no_fault(system.equation.t0),
        tangent=None
        if system.probe is None
        else Tangent(error=zero, scale=zero, jump_moves=moves, from_slope=from_slope),
        last_digit=zero[0] if system.local_control else None,
    )


def add_element(
    system: Discretisation,
    so_far: Estimate,
    element: Element,
    coefficients: Array,
    audit: Audit,
    start: Array,
    stops: Array,
    tolerance: Tolerance | None,
    sound: Array | bool = True,
) -> Estimate:
    """The estimate with one more element. `start` is y at its left edge, or NaN.

    An element that is not `sound` is known to be poor, so its rounding and residual mean nothing.
    """
    equation, inherited = system.equation, jnp.zeros_like(audit.height)
    # Under local control, the errors from earlier elements are not judged.
    if audit.inherited_error is not None:
        inherited = _SAFETY * audit.inherited_error + audit.rounding + audit.shared_error
        audit = audit._replace(
            rounding=audit.noise, shared_error=jnp.zeros_like(audit.shared_error)
        )
    scale = jnp.maximum(so_far.scale, audit.height)
    element_error = (
        _SAFETY
        * _difference(
            system,
            element,
            coarse=coefficients,
            audit=audit,
            start=start,
            stops=stops,
            converges_slowly=so_far.converges_slowly,
        )
        + audit.rounding
        + audit.shared_error
    )
    element_error = jnp.maximum(element_error, _SAFETY * audit.unseen.in_solution)
    too_early = follows_narrowest_start(system, element)
    element_error = jnp.where(too_early, 0, element_error)
    excused = (
        0 if tolerance is None else _error_from_time_rounding(system, element, audit, stops, scale)
    )
    element_error, excused, scale = stored_together(
        (element_error, excused + jnp.zeros_like(element_error), scale), equation.real
    )
    error = jnp.maximum(so_far.error, element_error + jnp.where(too_early, 0, inherited))

    # A residual of the original equation that the error cannot explain is an error itself.
    sensitivity = jax.tree.map(jnp.maximum, so_far.sensitivity, audit.sensitivity)
    explained = effect_on_rows(sensitivity, jnp.minimum(error, scale))
    unexplained = jnp.maximum(audit.residual - _ROW_SAFETY * explained, 0)
    roughness, unseen = jnp.maximum(so_far.roughness, audit.roughness), audit.unseen
    known = explained + unseen.in_rows + unseen.in_integrals
    jumped = jnp.any(audit.residual > _BEYOND_ERROR * known + _BEYOND_TAIL * roughness)
    rows = jnp.fmax(so_far.rows, audit.row_size)

    noise = jnp.maximum(so_far.noise, jnp.where(sound, audit.cancellation, 0))
    lost = audit.rounding > _LOST * scale + default_atol(1.0, scale, noise)
    errors = jnp.where(sound, jnp.stack([element_error, audit.rounding]), 0)
    in_rows = ratio(unexplained + unseen.in_rows, rows).max()
    new = Estimate(
        error=error,
        judged=jnp.maximum(so_far.judged, element_error - excused),
        rounding=jnp.maximum(so_far.rounding, jnp.where(sound, audit.rounding - excused, 0)),
        scale=scale,
        noise=noise,
        rows=rows,
        roughness=roughness,
        sensitivity=sensitivity,
        troughs=so_far.troughs.add_element(errors, audit.height, scale),
        unseen=jnp.maximum(so_far.unseen, jnp.where(too_early, 0, in_rows)),
        quadrature=jnp.maximum(so_far.quadrature, ratio(unseen.in_integrals, rows).max()),
        swamped=so_far.swamped | (sound & jnp.all(lost)),
        outgrown=so_far.outgrown | audit.outgrows,
        fastest_mode=jnp.maximum(so_far.fastest_mode, audit.fastest_mode),
        converges_slowly=so_far.converges_slowly | audit.converges_slowly,
        good_until=so_far.good_until,
        within_tolerance=so_far.within_tolerance,
        improvable=so_far.improvable,
        jump=first_fault(
            so_far.jump, fault(Status.HIDDEN_JUMP, jumped & sound, equation.t0 + element.start)
        ),
        tangent=so_far.tangent and add_to_tangent(system, so_far.tangent, element, audit, scale),
        last_digit=so_far.last_digit,
    )
    if tolerance is None:
        return new
    if new.last_digit is not None:
        gone, end = new.without_digits()[: equation.user_size].any(), element.start + element.width
        new = new._replace(last_digit=jnp.where(gone, new.last_digit, end))
    judged = new.total(new.judged)
    missed = ~(judged <= tolerance.allowed(scale, noise))[: equation.user_size]
    improvable = jnp.all(~missed | (new.rounding < ROUNDING_SHARE * judged)[: equation.user_size])
    return new._replace(
        good_until=jnp.where(missed.any(), so_far.good_until, element.start + element.width),
        improvable=jnp.where(so_far.within_tolerance, improvable, so_far.improvable),
        within_tolerance=~missed.any(),
    )


def _difference(
    system: Discretisation,
    element: Element,
    coarse: Array,
    audit: Audit,
    start: Array,
    stops: Array,
    converges_slowly: Array,
) -> Array:
    """How far the main solve is from the truth, as the auditor sees it."""
    main, auditor = system.method.schemes
    fine = audit.values @ auditor.to_coefficients
    difference = jnp.abs(fine - jnp.pad(coarse, [(0, 0), (0, auditor.n - main.n)])) @ auditor.peaks
    if system.scans:
        # An error from an earlier kink may fall only like 1 / n², so the auditor has most of it
        # too, and the difference must be scaled up. Such an error shows in the lowest coefficients,
        # where this element's own error does not.
        low = max(main.n // 3, 1)
        shift = jnp.abs(fine[:, :low] - coarse[:, :low]) @ auditor.peaks[:low]
        shift -= _NOISE_IN_DIFFERENCE * audit.rounding
        gain = 1 / (1 - (main.n / auditor.n) ** 2) - 1
        difference += jnp.where(converges_slowly, gain * jnp.maximum(shift, 0), 0)
    if system.scans and auditor.n > 6:
        # At a kink the auditor is no more accurate than the main solve, and the two may agree by
        # chance. So the tail counts as an error too.
        flat = has_stopped_falling(auditor, audit.values)
        beyond_noise = tail(auditor, audit.values) - audit.rounding
        difference = jnp.maximum(difference, jnp.where(flat, beyond_noise, 0))
    if auditor.family != "radau":
        return difference
    exact = jnp.abs(coarse @ main.left_edge - start)
    guessed = jnp.zeros_like(difference)
    if system.method.singular:
        declared = (element.start == 0) | jnp.any(element.start == stops)
        # Under a singular kernel, a kink also makes y a fractional power.
        declared |= audit.converges_slowly
        guessed = jnp.where(declared, _power_error(system, fine, difference, audit.noise), 0)
    return jnp.maximum(difference, jnp.where(jnp.isfinite(exact), exact, guessed))


def _power_error(system: Discretisation, fine: Array, difference: Array, noise: Array) -> Array:
    """The error at a declared left edge, which Radau nodes do not reach.

    For a solution like (t - t0)^β it falls only as n^(-2β), so the two solves differ by a small
    part of it. β is measured from the decay of the coefficients, k^(-1-2β).
    """
    main, auditor = system.method.schemes
    low, high = max(1, auditor.n // 3), max(2, 2 * auditor.n // 3)
    sizes = jnp.abs(fine) * auditor.peaks
    decay = jnp.log(sizes[:, low] / sizes[:, high]) / float(np.log((high + 0.5) / (low + 0.5)))
    power = jnp.clip(jnp.nan_to_num(decay - _DECAY_OFFSET), *_POWER_RANGE)
    return jnp.maximum(difference - _NOISE_IN_DIFFERENCE * noise, 0) / (
        1 - (main.n / auditor.n) ** power
    )


def beside_anchor(system: Discretisation, element: Element, stops: Array) -> Array:
    """Whether the element is so near a declared edge that the rounding of t may matter."""
    middle = element.start + element.width / 2
    distance = jnp.minimum(middle, jnp.abs(stops - middle).min())
    return distance <= _BESIDE * system.equation.eps**0.5 * jnp.abs(element.last)


def _error_from_time_rounding(
    system: Discretisation, element: Element, audit: Audit, stops: Array, scale: Array
) -> Array:
    """The error that the rounding of t explains. y may be infinitely steep at a declared edge."""
    swing = jnp.abs(audit.values - audit.values[:, -1:]).max(axis=-1)
    blur = _TIME_ROUNDINGS * system.equation.eps * jnp.abs(element.last) / element.width
    most = jnp.minimum(blur * swing, _MOST_EXCUSED * scale)
    # A solution that changes this fast while it approaches an edge is about to blow up, and gets no
    # allowance.
    end = element.start + element.width
    approaching = jnp.min(jnp.where(stops > element.start, stops - end, np.inf)) < jnp.min(
        jnp.where(stops <= element.start, element.start - stops, element.start)
    )
    runaway = approaching & (swing > _MOST_EXCUSED * scale)
    return jnp.where(beside_anchor(system, element, stops) & ~runaway, most, 0)
