"""The error estimate, which grows element by element from a solve and its audit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored_together
from .._backend.reductions import Total, all_of, any_of, most, reduced
from .._element.discretisation import Discretisation
from .._element.element import Element, follows_narrowest_start
from .._element.mesh import Between
from .._equation.status import Fault, Status, fault, first_fault, no_fault
from .._index.survey import Survey
from .._plan.tolerance import Tolerance, default_atol, ratio
from .audit import Audit
from .auditor import effect_on_rows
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


class Trough(NamedTuple):
    """Tracks an error that swamps a component while it is tiny, and grows when it recovers."""

    lost_digits: Array  # (r,): whether a component has been so small that the error swamped it
    error_regrew: Array  # (): whether such an error has then grown to the size of the solution

    def add_element(self, error: Array, height: Array, scale: Array) -> "Trough":
        lost_digits = self.lost_digits | ((error > _LOST * height) & (height < _TROUGH * scale))
        return Trough(
            lost_digits, self.error_regrew | any_of(lost_digits & (error > _LOST * scale))
        )


class Mismatch(NamedTuple):
    """Checks the equation as it was given, when its constraints are solved differentiated."""

    sensitivity: Array  # (r, r), as in `Audit`
    roughness: Array
    jump: Fault  # the first residual that only a jump in a constraint can explain

    def add_element(self, audit: Audit, error: Array, at: Fault) -> tuple["Mismatch", Array]:
        """It also gives the residual that the `error` in y cannot explain. `at` is its fault."""
        assert audit.sensitivity is not None and audit.residual is not None
        sensitivity = jnp.maximum(self.sensitivity, audit.sensitivity)
        roughness = jnp.maximum(self.roughness, audit.roughness)
        explained = effect_on_rows(sensitivity, error)
        known = explained + audit.defect.in_rows + audit.defect.in_integrals
        jumped = any_of(audit.residual > _BEYOND_ERROR * known + _BEYOND_TAIL * roughness)
        jump = first_fault(self.jump, at.renamed(Status.SUCCESS, ~jumped))
        unexplained = jnp.maximum(audit.residual - _ROW_SAFETY * explained, 0)
        return Mismatch(sensitivity, roughness, jump), unexplained


class Estimate(NamedTuple):
    """Maxima over the elements so far. Each has shape (r,), unless it says otherwise.

    A field is None if the equation has no use for it.
    """

    error: Array
    # What is compared with the tolerance: the error, or under local control that of one element,
    # less the part that the rounding of t explains.
    judged: Array
    rounding: Array  # the part of that which is amplified rounding
    scale: Array  # max |y|
    noise: Array  # the rounding of the terms that cancel in each component
    rows: Array  # the size of each row's terms
    row_defects: Array  # the largest defect of each row
    in_rows: Array  # (): the largest defect of a row, as a share of its size at that time
    in_integrals: Array  # (): the same, for errors of the integrals
    converges_slowly: Array  # (): whether the integral over some element converged like a power
    good_until: Array  # (): the latest offset up to which the tolerance is met
    within_tolerance: Array  # (): whether it is still met at the end of the last element
    improvable: Array  # (): whether it was first missed for a reason other than rounding
    rounding_in_trough: Trough
    error_in_trough: Trough | None
    swamped: Array | None  # (): whether rounding has, at some time, taken every digit
    outgrown: Array | None  # (): whether an element of a shared mesh should have been narrower
    fastest_mode: Array | None  # (): as in `Audit`
    mismatch: Mismatch | None
    tangent: Tangent | None
    last_digit: Array | None  # (): under local control, the offset up to which y has a digit

    def without_digits(self) -> Array:
        """(r,): whether earlier errors have swamped a component that each element had resolved."""
        return (self.error > self.scale / 2) & (self.judged < _LOST * self.scale)

    def in_hindsight(self) -> "Estimate":
        """At the end. A rejected trial may have foreseen a size that its row never reached."""
        beyond_integrals = most(ratio(self.row_defects, self.rows)) - self.in_integrals
        return self._replace(in_rows=jnp.fmax(self.in_rows, beyond_integrals))

    def total(self, error: Array) -> Array:
        """An error of each component, plus the errors that are known only relative to the rows."""
        return error + _ROW_SAFETY * (self.in_rows + self.in_integrals) * self.scale


def first_estimate(system: Discretisation, survey: Survey) -> Estimate:
    equation, pieces = system.equation, system.pieces
    zero, no = jnp.zeros(equation.size, equation.real), jnp.array(False)
    trough, mismatch, tangent = Trough(zero > 0, no), None, None
    if system.differentiates:
        mismatch = Mismatch(zero[:, None] + zero, zero, no_fault(equation.t0))
    if system.probe is not None:
        moves = no if pieces is None else pieces.jump_moves
        tangent = Tangent(zero, zero, moves, None if equation.lookups is None else zero)
    return Estimate(
        error=zero,
        judged=zero,
        rounding=zero,
        scale=zero,
        noise=zero,
        rows=survey.forcing,
        row_defects=zero,
        in_rows=zero[0],
        in_integrals=zero[0] if pieces is None else pieces.missed,
        converges_slowly=no,
        good_until=zero[0],
        within_tolerance=~no,
        improvable=no,
        rounding_in_trough=trough,
        error_in_trough=None if equation.linear else trough,
        swamped=no if equation.linear else None,
        outgrown=no if system.shared_mesh else None,
        fastest_mode=zero[0] if system.looks_for_modes else None,
        mismatch=mismatch,
        tangent=tangent,
        last_digit=zero[0] if system.local_control else None,
    )


def add_element(
    system: Discretisation,
    so_far: Estimate,
    element: Element,
    between: Between,
    *,
    coefficients: Array,
    audit: Audit,
    start: Array,
    tolerance: Tolerance | None,
    sound: Array | bool,
    foreseen_rows: Array | float,
) -> Estimate:
    """The estimate with one more element. `start` is y at its left edge, or NaN.

    An element that is not `sound` is known to be poor, so its rounding and residual mean nothing.
    `foreseen_rows` are the sizes that rejected trials have shown the rows to reach.
    """
    equation, inherited, defect = system.equation, jnp.zeros_like(audit.height), audit.defect
    # Under local control, the errors from earlier elements are not judged.
    if audit.inherited_error is not None:
        inherited = _SAFETY * audit.inherited_error + audit.rounding + audit.shared_error
        audit = audit._replace(rounding=audit.noise, shared_error=jnp.zeros_like(audit.noise))
    scale, too_early = (
        jnp.maximum(so_far.scale, audit.height),
        follows_narrowest_start(system, element),
    )
    at_stop = element.start == between.last
    difference = _difference(system, coefficients, audit, start, at_stop, so_far.converges_slowly)
    own = _SAFETY * difference + audit.rounding + audit.shared_error
    own = jnp.where(too_early, 0, jnp.maximum(own, _SAFETY * defect.in_y))
    excused = jnp.zeros_like(own)
    if tolerance is not None:
        excused = _error_from_time_rounding(system, element, between, audit, scale)
    own, excused, scale = stored_together((own, excused, scale), equation.real)
    error = jnp.maximum(so_far.error, own + jnp.where(too_early, 0, inherited))

    mismatch, in_rows = so_far.mismatch, defect.in_rows
    if mismatch is not None:
        at = fault(Status.HIDDEN_JUMP, sound, equation.t0 + element.start)
        mismatch, unexplained = mismatch.add_element(audit, jnp.minimum(error, scale), at)
        in_rows += unexplained
    in_rows, rows = jnp.where(too_early, 0, in_rows), jnp.fmax(so_far.rows, audit.row_size)
    foreseen_rows = jnp.fmax(rows, foreseen_rows) + equation.underflow / equation.eps
    either = jnp.maximum(in_rows, defect.in_integrals)
    noise = jnp.maximum(so_far.noise, jnp.where(sound, audit.cancellation, 0))
    lost = audit.rounding > _LOST * scale + default_atol(1.0, scale, noise)

    def in_trough(trough: Trough, error: Array) -> Trough:
        return trough.add_element(jnp.where(sound, error, 0), audit.height, scale)

    def at_most(old: Array | None, new: Array | None) -> Array | None:
        return None if old is None or new is None else jnp.maximum(old, new)

    new = so_far._replace(
        error=error,
        judged=jnp.maximum(so_far.judged, own - excused),
        rounding=jnp.maximum(so_far.rounding, jnp.where(sound, audit.rounding - excused, 0)),
        scale=scale,
        noise=noise,
        rows=rows,
        row_defects=jnp.maximum(so_far.row_defects, either - equation.underflow),
        in_rows=jnp.maximum(so_far.in_rows, most(ratio(in_rows, foreseen_rows))),
        in_integrals=jnp.maximum(
            so_far.in_integrals, most(ratio(defect.in_integrals, foreseen_rows))
        ),
        converges_slowly=so_far.converges_slowly | audit.converges_slowly,
        rounding_in_trough=in_trough(so_far.rounding_in_trough, audit.rounding),
        error_in_trough=so_far.error_in_trough and in_trough(so_far.error_in_trough, own),
        swamped=at_most(so_far.swamped, sound & all_of(lost)),
        outgrown=at_most(so_far.outgrown, audit.outgrows),
        fastest_mode=at_most(so_far.fastest_mode, audit.fastest_mode),
        mismatch=mismatch,
        tangent=so_far.tangent and add_to_tangent(system, so_far.tangent, element, audit, scale),
    )
    return new if tolerance is None else _with_reach(system, new, element, tolerance)


def _with_reach(
    system: Discretisation, estimate: Estimate, element: Element, tolerance: Tolerance
) -> Estimate:
    """Note how far the solution is good, given that the `element` is in the estimate."""
    user_size, end = system.equation.user_size, element.start + element.width
    if estimate.last_digit is not None:
        gone = any_of(estimate.without_digits()[:user_size])
        estimate = estimate._replace(last_digit=jnp.where(gone, estimate.last_digit, end))
    judged = estimate.total(estimate.judged)
    missed = ~(judged <= tolerance.allowed(estimate.scale, estimate.noise))[:user_size]
    improvable = all_of(~missed | (estimate.rounding < ROUNDING_SHARE * judged)[:user_size])
    return estimate._replace(
        good_until=jnp.where(any_of(missed), estimate.good_until, end),
        improvable=jnp.where(estimate.within_tolerance, improvable, estimate.improvable),
        within_tolerance=~any_of(missed),
    )


def _difference(
    system: Discretisation,
    coarse: Array,
    audit: Audit,
    start: Array,
    at_stop: Array,
    converges_slowly: Array,
) -> Array:
    """How far the main solve is from the truth, as the auditor sees it."""
    (main, auditor), y = system.method.schemes, audit.y
    coarse = jnp.pad(coarse, [(0, 0), (0, auditor.n - main.n)])
    gaps, low = jnp.abs(y.coefficients - coarse) * auditor.peaks, max(main.n // 3, 1)
    difference, shift, at_left = reduced(
        Total(gaps), Total(gaps * (np.arange(auditor.n) < low)), Total(coarse * auditor.left_edge)
    )
    if system.scans:
        # An error from an earlier kink may fall only like 1 / n², so the auditor has most of it
        # too, and the difference must be scaled up. Such an error shows in the lowest coefficients,
        # where this element's own error does not.
        shift -= _NOISE_IN_DIFFERENCE * audit.rounding
        gain = 1 / (1 - (main.n / auditor.n) ** 2) - 1
        difference += jnp.where(converges_slowly, gain * jnp.maximum(shift, 0), 0)
    if system.scans and auditor.n > 6:
        # At a kink the auditor is no more accurate than the main solve, and the two may agree by
        # chance. So the tail counts as an error too.
        difference = jnp.maximum(difference, jnp.where(y.flat, y.tail - audit.rounding, 0))
    if auditor.family != "radau":
        return difference
    exact, guessed = jnp.abs(at_left - start), jnp.zeros_like(difference)
    if system.method.singular:
        # Under a singular kernel, a kink also makes y a fractional power.
        power = _power_error(system, y.coefficients, difference, audit.noise)
        guessed = jnp.where(at_stop | audit.converges_slowly, power, 0)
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
    power = jnp.fmin(jnp.fmax(decay - _DECAY_OFFSET, _POWER_RANGE[0]), _POWER_RANGE[1])
    return jnp.maximum(difference - _NOISE_IN_DIFFERENCE * noise, 0) / (
        1 - (main.n / auditor.n) ** power
    )


def _error_from_time_rounding(
    system: Discretisation, element: Element, between: Between, audit: Audit, scale: Array
) -> Array:
    """The error that the rounding of t explains. y may be infinitely steep at a declared edge."""
    eps, y, t = system.equation.eps, audit.y.values, jnp.abs(element.last)
    swing = jnp.abs(y - y[:, -1:]).max(axis=-1)
    blur = jnp.minimum(_TIME_ROUNDINGS * eps * t * swing / element.width, _MOST_EXCUSED * scale)
    behind, ahead = element.start - between.last, between.next - (element.start + element.width)
    beside = jnp.minimum(behind, ahead) + element.width / 2 <= _BESIDE * eps**0.5 * t
    # A solution that changes this fast while it approaches an edge is about to blow up, and gets no
    # allowance.
    runaway = (ahead < behind) & (swing > _MOST_EXCUSED * scale)
    return jnp.where(beside & ~runaway, blur, 0)
