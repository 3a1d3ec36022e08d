"""The error estimate, which grows element by element from a solve and its audit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored_together
from .._backend.small_matrices import total
from .._equation.status import Fault, Status, fault, first_fault, no_fault
from .._index.survey import Survey
from .._marching.audit import Audit
from .._marching.element import Discretisation, Element
from .._marching.scanning import has_stopped_falling, tail
from .tolerance import Tolerance, default_atol, ratio

_SAFETY = 1.5  # on the difference of the two solves
_ROW_SAFETY = 2  # on an error that is known only as a share of a row of the equation
# The difference of two solves holds several times the rounding of one. So rounding is to blame for
# an error of which it is this share.
ROUNDING_SHARE = 1 / 30
_LOST = 0.01  # an error of this share of the solution has taken its digits
_TROUGH = 1e-3  # of the largest value so far
# A residual is a hidden jump if it is this far above what the errors, and the tails, explain.
_BEYOND_ERROR, _BEYOND_TAIL = 10, 4
# Beside a declared edge, y may be wrong by its change over so many roundings of t; but never by
# more than this share of its size, or it is not bounded there.
_TIME_ROUNDINGS, _MOST_EXCUSED = 32, 0.1
_BESIDE = 4  # times √eps |t| from the edge; further away, even t^0.1 is not that steep
# 2β is the decay of the coefficients less 1, and less a margin; it is trusted only in this range.
_DECAY_OFFSET, _POWER_RANGE = 1.5, (0.2, 4.0)
_NOISE_IN_DIFFERENCE = 8  # roundings of one solve
_TOO_THIN = 0.75  # the power of eps, as a share of t, below which an element adds to no integral
# Of the solution: a change along the probe that is smaller than this is measured against it.
_SLIGHT_CHANGE = 1e-4
_SHOWN_BY_TANGENT = 10  # times its tail: roughness in the data that the change itself shows
# Before the first of Radau's nodes a change like t log t is wrong by many times its tail.
_TANGENT_AT_EDGE = 5
_TANGENT_NOISE = 300  # roundings of the solution, which its change inherits


class Tangent(NamedTuple):
    """How well the mesh resolves the change of the solution along the probe."""

    error: Array  # (r,)
    scale: Array
    jump_moves: Array  # ()
    from_slope: Array | None  # (r,): as in `Audit`


class Troughs(NamedTuple):
    """The first axis of each is for the whole error, and then for rounding alone."""

    drowned: Array  # (2, r): whether a component has fallen so far that the error took its digits
    resurfaced: Array  # (2,): whether such an error has then grown to the size of the solution

    def extended(self, errors: Array, height: Array, scale: Array) -> "Troughs":
        drowned = self.drowned | ((errors > _LOST * height) & (height < _TROUGH * scale))
        return Troughs(drowned, self.resurfaced | (drowned & (errors > _LOST * scale)).any(axis=1))


class Estimate(NamedTuple):
    """Over the elements so far. Each is (r,), unless it says otherwise."""

    error: Array
    judged: Array  # the error, or under local control one element's, less what rounding t explains
    rounding: Array  # the part of that which is amplified rounding
    scale: Array  # max |y|
    noise: Array
    rows: Array  # the size of each row's terms
    roughness: Array
    sensitivity: Array | None  # (r, r)
    troughs: Troughs
    unseen: Array  # (): the largest error of a row, as a share of it, that the nodes do not show
    quadrature: Array  # (): the same, for errors of the integrals
    swamped: Array  # (): whether rounding has, at some time, taken every digit
    outgrown: Array  # ()
    slow: Array  # (): whether the integral over some element converged only like a power of n
    reach: Array  # (): the latest offset up to which the tolerance is met
    within: Array  # (): whether that is the end of the last element
    improvable: Array  # (): whether more than rounding took the solution out of it there
    jump: Fault
    tangent: Tangent | None
    last_digit: Array | None  # (): under local control, the offset up to which y has a digit

    def without_digits(self) -> Array:
        """(r,): whether earlier errors have swamped a component that each element had resolved."""
        return (self.error > self.scale / 2) & (self.judged < _LOST * self.scale)

    def total(self, error: Array) -> Array:
        return error + _ROW_SAFETY * (self.unseen + self.quadrature) * self.scale


def first_estimate(system: Discretisation, seen: Survey) -> Estimate:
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
        rows=seen.forcing,
        roughness=zero,
        sensitivity=None if system.equation.large else zero[:, None] + zero,
        troughs=Troughs(jnp.stack([zero, zero]) > 0, jnp.zeros(2, bool)),
        unseen=zero[0],
        quadrature=zero[0] if pieces is None else pieces.missed,
        swamped=no,
        outgrown=no,
        slow=no,
        reach=zero[0],
        within=~no,
        improvable=no,
        jump=no_fault(system.equation.t0),
        tangent=None if system.probe is None else Tangent(zero, zero, moves, from_slope),
        last_digit=zero[0] if system.local else None,
    )


def extended(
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
    if audit.earlier is not None:  # under local control, what it inherits is no fault of its own
        inherited = _SAFETY * audit.earlier + audit.rounding + audit.shared
        audit = audit._replace(rounding=audit.noise, shared=jnp.zeros_like(audit.shared))
    scale = jnp.maximum(so_far.scale, audit.height)
    own = (
        _SAFETY * _difference(system, element, coefficients, audit, start, stops, so_far.slow)
        + audit.rounding
        + audit.shared
    )
    own = jnp.maximum(own, _SAFETY * audit.unseen.in_solution)
    if system.shared:  # a chosen element was narrowed until no pulse could matter
        own = jnp.maximum(own, audit.unseen.pulse)
    too_early = before_resolution(system, element)
    own = jnp.where(too_early, 0, own)
    excused = 0 if tolerance is None else _excused(system, element, audit, stops, scale)
    own, excused, scale = stored_together(
        (own, excused + jnp.zeros_like(own), scale), equation.real
    )
    error = jnp.maximum(so_far.error, own + jnp.where(too_early, 0, inherited))

    # A residual of the original equation that the error cannot explain is an error itself.
    sensitivity = jax.tree.map(jnp.maximum, so_far.sensitivity, audit.sensitivity)
    explained = _in_rows(sensitivity, jnp.minimum(error, scale))
    unexplained = jnp.maximum(audit.residual - _ROW_SAFETY * explained, 0)
    roughness, unseen = jnp.maximum(so_far.roughness, audit.roughness), audit.unseen
    known = explained + unseen.in_rows + unseen.in_integrals
    jumped = jnp.any(audit.residual > _BEYOND_ERROR * known + _BEYOND_TAIL * roughness)
    rows = jnp.fmax(so_far.rows, audit.row_size)

    noise = jnp.maximum(so_far.noise, jnp.where(sound, audit.cancellation, 0))
    lost = audit.rounding > _LOST * scale + default_atol(1.0, scale, noise)
    errors = jnp.where(sound, jnp.stack([own, audit.rounding]), 0)
    in_rows = ratio(unexplained + unseen.in_rows, rows).max()
    new = Estimate(
        error=error,
        judged=jnp.maximum(so_far.judged, own - excused),
        rounding=jnp.maximum(so_far.rounding, jnp.where(sound, audit.rounding - excused, 0)),
        scale=scale,
        noise=noise,
        rows=rows,
        roughness=roughness,
        sensitivity=sensitivity,
        troughs=so_far.troughs.extended(errors, audit.height, scale),
        unseen=jnp.maximum(so_far.unseen, jnp.where(too_early, 0, in_rows)),
        quadrature=jnp.maximum(so_far.quadrature, ratio(unseen.in_integrals, rows).max()),
        swamped=so_far.swamped | (sound & jnp.all(lost)),
        outgrown=so_far.outgrown | audit.outgrows,
        slow=so_far.slow | audit.converges_slowly,
        reach=so_far.reach,
        within=so_far.within,
        improvable=so_far.improvable,
        jump=first_fault(
            so_far.jump, fault(Status.HIDDEN_JUMP, jumped & sound, equation.t0 + element.start)
        ),
        tangent=so_far.tangent and _extended_tangent(system, so_far.tangent, element, audit, scale),
        last_digit=so_far.last_digit,
    )
    if tolerance is None:
        return new
    if new.last_digit is not None:
        gone, end = new.without_digits()[: equation.shown].any(), element.start + element.width
        new = new._replace(last_digit=jnp.where(gone, new.last_digit, end))
    judged = new.total(new.judged)
    missed = ~(judged <= tolerance.allowed(scale, noise))[: equation.shown]
    improvable = jnp.all(~missed | (new.rounding < ROUNDING_SHARE * judged)[: equation.shown])
    return new._replace(
        reach=jnp.where(missed.any(), so_far.reach, element.start + element.width),
        improvable=jnp.where(so_far.within, improvable, so_far.improvable),
        within=~missed.any(),
    )


def _in_rows(sensitivity: Array | None, error: Array) -> Array:
    return error if sensitivity is None else total(sensitivity * error, 1)


def _difference(
    system: Discretisation,
    element: Element,
    coarse: Array,
    audit: Audit,
    start: Array,
    stops: Array,
    slow: Array,
) -> Array:
    """How far the main solve is from the truth, as the auditor sees it."""
    main, auditor = system.method.schemes
    fine = audit.values @ auditor.to_coefficients
    difference = jnp.abs(fine - jnp.pad(coarse, [(0, 0), (0, auditor.n - main.n)])) @ auditor.peaks
    if system.scans:
        # An error that an earlier element left falls at least like 1 / n², so the auditor has most
        # of it too. It shows in the lowest terms, where this element's own error does not.
        low = max(main.n // 3, 1)
        shift = jnp.abs(fine[:, :low] - coarse[:, :low]) @ auditor.peaks[:low]
        shift -= _NOISE_IN_DIFFERENCE * audit.rounding
        gain = 1 / (1 - (main.n / auditor.n) ** 2) - 1
        difference += jnp.where(slow, gain * jnp.maximum(shift, 0), 0)
    if system.scans and auditor.n > 6:
        # At a kink neither solve is the better, and they may agree by chance.
        flat = has_stopped_falling(auditor, audit.values)
        beyond_noise = tail(auditor, audit.values) - audit.rounding
        difference = jnp.maximum(difference, jnp.where(flat, beyond_noise, 0))
    if auditor.family != "radau":
        return difference
    exact = jnp.abs(coarse @ main.left_edge - start)
    guessed = jnp.zeros_like(difference)
    if system.method.singular:
        declared = (element.start == 0) | jnp.any(element.start == stops)
        declared |= audit.converges_slowly  # a kink at the edge sets off a power too
        guessed = jnp.where(declared, _power_error(system, fine, difference, audit.noise), 0)
    return jnp.maximum(difference, jnp.where(jnp.isfinite(exact), exact, guessed))


def _power_error(system: Discretisation, fine: Array, difference: Array, noise: Array) -> Array:
    """The error at a declared edge, where Radau nodes are blind.

    For a solution like (t - t0)^β it falls only as n^(-2β), so the two solves differ by a small
    part of it. β comes from the decay of the coefficients, k^(-1-2β).
    """
    main, auditor = system.method.schemes
    low, high = max(1, auditor.n // 3), max(2, 2 * auditor.n // 3)
    sizes = jnp.abs(fine) * auditor.peaks
    decay = jnp.log(sizes[:, low] / sizes[:, high]) / float(np.log((high + 0.5) / (low + 0.5)))
    power = jnp.clip(jnp.nan_to_num(decay - _DECAY_OFFSET), *_POWER_RANGE)
    return jnp.maximum(difference - _NOISE_IN_DIFFERENCE * noise, 0) / (
        1 - (main.n / auditor.n) ** power
    )


def before_resolution(system: Discretisation, element: Element) -> Array | bool:
    """Whether the element follows so soon on an instant at t0 that it still shows its error.

    That error fades like the instant's width over the time since t0. See `is_instant`.
    """
    equation = system.equation
    if not equation.singular:
        return False
    return system.regular & (element.start > 0) & (element.start < equation.instant / equation.eps)


def beside_anchor(system: Discretisation, element: Element, stops: Array) -> Array:
    """Whether the element is so near a declared edge that the rounding of t may matter."""
    middle = element.start + element.width / 2
    distance = jnp.minimum(middle, jnp.abs(stops - middle).min())
    return distance <= _BESIDE * system.equation.eps**0.5 * jnp.abs(element.last)


def _excused(
    system: Discretisation, element: Element, audit: Audit, stops: Array, scale: Array
) -> Array:
    """The error that the rounding of t explains. y may be infinitely steep at a declared edge."""
    swing = jnp.abs(audit.values - audit.values[:, -1:]).max(axis=-1)
    blur = _TIME_ROUNDINGS * system.equation.eps * jnp.abs(element.last) / element.width
    most = jnp.minimum(blur * swing, _MOST_EXCUSED * scale)
    # What still moves this much on its way to an edge is not settling: it is about to blow up.
    end = element.start + element.width
    approaching = jnp.min(jnp.where(stops > element.start, stops - end, np.inf)) < jnp.min(
        jnp.where(stops <= element.start, element.start - stops, element.start)
    )
    runaway = approaching & (swing > _MOST_EXCUSED * scale)
    return jnp.where(beside_anchor(system, element, stops) & ~runaway, most, 0)


def tangent_error(system: Discretisation, audit: Audit, scale: Array) -> Array:
    """Of the change along the probe, on one element. `scale` is the size of that change."""
    assert audit.tangent is not None
    scheme = system.method.auditor
    error = tail(scheme, audit.tangent)
    rows = audit.own_sensitivity
    hidden = audit.unseen.along_probe - _SHOWN_BY_TANGENT * _in_rows(rows, error + audit.noise)
    error += ratio(jnp.maximum(hidden, 0), _in_rows(rows, scale)).max() * scale
    error = jnp.where(error > _TANGENT_NOISE * audit.noise, error, 0)
    if scheme.family != "radau":
        return error
    return jnp.where(has_stopped_falling(scheme, audit.tangent), _TANGENT_AT_EDGE * error, error)


def tangent_scale(largest: Array, solution: Array) -> Array:
    return jnp.maximum(largest, _SLIGHT_CHANGE * solution)


def _extended_tangent(
    system: Discretisation, so_far: Tangent, element: Element, audit: Audit, solution: Array
) -> Tangent:
    assert audit.tangent is not None
    scale = tangent_scale(jnp.maximum(so_far.scale, jnp.abs(audit.tangent).max(axis=-1)), solution)
    # Where a kink moves with a parameter the change jumps, inside an element too thin to matter.
    thin = element.width <= system.equation.eps**_TOO_THIN * jnp.abs(element.last)
    thin |= before_resolution(system, element)
    error = jnp.maximum(so_far.error, jnp.where(thin, 0, tangent_error(system, audit, scale)))
    from_slope = jax.tree.map(
        lambda old, new: jnp.maximum(old, jnp.where(thin, 0, new)),
        so_far.from_slope,
        audit.from_slope,
    )
    return Tangent(error, scale, so_far.jump_moves | audit.unseen.jump_moves, from_slope)
