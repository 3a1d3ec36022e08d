"""The outcome of a march: whether the tolerance is met, and if not, why."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.fusion import stored_together
from .._backend.reductions import all_of, any_of, most
from .._element.discretisation import Discretisation
from .._element.mesh import Mesh
from .._equation.status import BREAKDOWNS, Fault, Status, fault, first_fault
from .._plan.tolerance import Tolerance, default_atol, ratio
from .estimate import ROUNDING_SHARE, Estimate
from .tangent import TANGENT_ALLOWANCE

# The kernel is blamed if its integrals use more than this share of the tolerance.
_KERNEL_SHARE = 0.25
# Where no better mesh is to be had, the tangent's error may be this many times the tolerance of y.
_DERIVATIVE_TOLERANCE = 30
# That factor for the error that the slope of y adds to a derivative by a delay.
_SLOPE_TOLERANCE = 5
_SHARP = 1e-3  # if some component has a relative error below this, the solve as a whole went well
# Rough data are blamed if the tolerance held to within this share of the interval before them.
_BESIDE_ROUGH_DATA = 1e-3
_VANISHING_MARGIN = 100  # a component that must be zero may be this many times its estimated error


class Verdict(NamedTuple):
    fault: Fault
    error: Array  # (r,)
    scale: Array  # (r,)
    good_until: Array  # the solution meets the tolerance up to this time
    excess: Array  # the largest error over what is allowed
    improvable: Array  # whether narrower elements could extend that time, or lower the error
    coarse: Array  # whether some component has no correct digit
    resolves_derivative: Array
    out_of_pieces: Array  # whether the kernel has more features than can be followed
    fastest_mode: Array | None  # as in `Audit`. If the status is UNSTABLE, the rate of that mode.


class Outcome(NamedTuple):
    mesh: Mesh
    coefficients: Array  # (capacity, r, n)
    verdict: Verdict
    has_jumps: Array | bool = False  # whether the march located any, and made them edges


def unjudged(system: Discretisation, failure: Fault) -> Verdict:
    equation = system.equation
    no = jnp.array(False)
    unknown = jnp.full(equation.size, jnp.nan, equation.real)
    return Verdict(
        fault=failure,
        error=unknown,
        scale=unknown,
        good_until=equation.t1,
        excess=unknown[0],
        improvable=no,
        coarse=no,
        resolves_derivative=~no,
        out_of_pieces=no,
        fastest_mode=None,
    )


def judge(
    system: Discretisation,
    estimate: Estimate,
    tolerance: Tolerance | None,
    failure: Fault,
    forced_element: Fault,
) -> Verdict:
    """Compare the estimate with the tolerance, and name the cause if it is missed.

    `failure` is the fault that ended the march, if any. `forced_element` marks the first element
    that had to be accepted although it was not accurate enough.
    """
    equation, user_size = system.equation, system.equation.user_size
    estimate = estimate.in_hindsight()
    error = estimate.total(estimate.error)
    jump = _invalid_rewriting(system, estimate)
    if estimate.mismatch is not None:
        # An unlocated jump in y also leaves a residual. If an element was forced at or before that
        # time, the cause is rough data, and not a hidden jump in a constraint.
        hidden = estimate.mismatch.jump
        explained = forced_element.among({Status.ROUGH_DATA}) & hidden.present
        explained &= forced_element.time <= hidden.time + system.accuracy * equation.length
        jump = first_fault(hidden.renamed(Status.ROUGH_DATA, explained), jump)
    verdict = unjudged(system, first_fault(failure, jump))
    verdict = verdict._replace(
        error=error, scale=estimate.scale, coarse=_coarse(estimate, error, user_size)
    )
    if tolerance is None:
        return verdict

    allowed = tolerance.allowed(estimate.scale, estimate.noise)
    judged = estimate.total(estimate.judged)
    excess = most(ratio(judged, allowed)[:user_size])
    if estimate.outgrown is not None:
        excess = jnp.where(estimate.outgrown, jnp.maximum(excess, 2), excess)
    missed = excess > 1
    good_until = jnp.where(missed | failure.present, equation.t0 + estimate.good_until, equation.t1)
    rounding = estimate.rounding
    to_blame = (2 * rounding > allowed) | (rounding > ROUNDING_SHARE * judged)
    by_rounding = any_of((to_blame & (judged > allowed) & (rounding > 0))[:user_size])
    # Near a pole in the data, the rounding of t is amplified too, but the pole is the cause.
    beside = forced_element.time - good_until <= _BESIDE_ROUGH_DATA * equation.length
    by_rounding &= ~(forced_element.among({Status.ROUGH_DATA}) & beside)
    by_kernel = missed & (
        estimate.in_integrals > _KERNEL_SHARE * tolerance.relative(estimate.scale)
    )
    by_kernel &= 2 * estimate.in_integrals > estimate.in_rows
    # If a linear equation overflows after rounding took every digit, rounding is the cause. In a
    # nonlinear one, errors also grow without bound at a true blow-up. So there they are blamed only
    # if they swamped a trough and then grew.
    broke_down, by_error = failure.among(BREAKDOWNS), jnp.array(False)
    swamped = broke_down & estimate.rounding_in_trough.error_regrew
    if estimate.swamped is not None:
        swamped |= estimate.swamped & failure.among({Status.OVERFLOW})
    if estimate.error_in_trough is not None:
        by_error = broke_down & estimate.error_in_trough.error_regrew
    cause = first_fault(
        fault(Status.ROUNDING, swamped, good_until),
        fault(Status.TOLERANCE_NOT_MET, by_error, good_until),
        verdict.fault,
        fault(Status.ROUGH_KERNEL, by_kernel & ~forced_element.present, good_until),
        fault(Status.ROUNDING, by_rounding, good_until),
        forced_element.renamed(Status.SUCCESS, ~missed & forced_element.among({Status.ROUGH_DATA})),
        fault(Status.TOLERANCE_NOT_MET, missed, good_until),
    )
    improvable = estimate.improvable | all_of((rounding < ROUNDING_SHARE * judged)[:user_size])
    verdict = verdict._replace(
        fault=cause,
        good_until=good_until,
        excess=excess,
        improvable=improvable,
        fastest_mode=estimate.fastest_mode,
    )
    if system.pieces is not None:
        verdict = verdict._replace(out_of_pieces=2 * system.pieces.missed > estimate.in_integrals)
    if estimate.tangent is not None:
        change = estimate.tangent
        allowance = TANGENT_ALLOWANCE if system.is_trial else _DERIVATIVE_TOLERANCE
        limit = allowance * tolerance.relative(estimate.scale)
        resolved = all_of((change.error <= limit * change.scale)[:user_size]) & ~change.jump_moves
        if change.from_slope is not None:
            for_slope = _SLOPE_TOLERANCE * tolerance.relative(estimate.scale) * estimate.scale
            resolved &= all_of((change.from_slope <= for_slope)[:user_size])
        verdict = verdict._replace(resolves_derivative=resolved)
    if estimate.last_digit is not None:
        verdict = _under_local_control(system, estimate, verdict)
    return stored_together(verdict, equation.real)


def _under_local_control(system: Discretisation, estimate: Estimate, verdict: Verdict) -> Verdict:
    """Under local control a success may have lost every digit. `good_until` then says when."""
    equation, gone = system.equation, estimate.without_digits()
    coarse = any_of(gone[: equation.user_size])
    assert estimate.last_digit is not None
    return verdict._replace(
        # The linearised estimate grows without bound, but two trajectories of this size can differ
        # by at most twice that size.
        error=jnp.where(gone, jnp.fmin(verdict.error, 2 * estimate.scale), verdict.error),
        good_until=jnp.where(
            verdict.fault.present, verdict.good_until, equation.t0 + estimate.last_digit
        ),
        coarse=coarse,
        resolves_derivative=verdict.resolves_derivative & ~coarse,
    )


def _invalid_rewriting(system: Discretisation, estimate: Estimate) -> Fault:
    """A fault if an added unknown that must be zero is not. See `_forms/cumulative`."""
    equation, present = system.equation, jnp.array(False)
    if equation.vanishing:
        explained = estimate.error + system.accuracy * estimate.rows
        present = any_of((estimate.scale > _VANISHING_MARGIN * explained)[-equation.vanishing :])
    return fault(Status.HIDDEN_JUMP, present, equation.t0)


def _coarse(estimate: Estimate, error: Array, user_size: int) -> Array:
    """Whether some component has no correct digit."""
    scale = estimate.scale
    allowed = scale / 2 + default_atol(1.0, scale, estimate.noise)
    # A component that is zero has no digits to get right.
    vanishes = (scale < 2 * error) & any_of(error < _SHARP * scale)
    return any_of((~(error <= allowed) & ~vanishes)[:user_size])
