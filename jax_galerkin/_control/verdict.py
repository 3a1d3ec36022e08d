"""The outcome of a march: whether the tolerance is met, and if not, why."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.fusion import stored_together
from .._equation.status import Fault, Status, fault, first_fault
from .._marching.element import Discretisation
from .._marching.mesh import Mesh
from .breakdown import BREAKDOWNS
from .estimate import ROUNDING_SHARE, Estimate
from .tolerance import Tolerance, default_atol, ratio

_KERNEL_SHARE = 0.25  # of the tolerance: errors of the integrals beyond it are to blame
_DERIVATIVE_TOLERANCE = 30  # times that of the solution
_SLOPE_TOLERANCE = 5  # the same, for what the slope of y adds to a derivative by a delay
_SHARP = 1e-3  # a relative error that shows that the solve as a whole has gone well
_BESIDE_ROUGH_DATA = 1e-3  # of the interval: a tolerance that holds this near it was lost to it
_VANISHING_MARGIN = 100  # on the errors of a component that must be zero


class Verdict(NamedTuple):
    fault: Fault
    error: Array  # (r,)
    scale: Array  # (r,)
    reach: Array  # the solution meets the tolerance up to this time
    excess: Array  # the largest error over what is allowed
    improvable: Array  # whether narrower elements could extend that reach, or lower the error
    coarse: Array  # whether some component has no correct digit
    resolves_derivative: Array
    out_of_pieces: Array  # whether the kernel has more features than can be followed


class Outcome(NamedTuple):
    mesh: Mesh
    coefficients: Array  # (capacity, r, n)
    verdict: Verdict
    has_jumps: Array | bool = False  # whether the march located any, and made them edges


def unjudged(system: Discretisation, found: Fault) -> Verdict:
    equation = system.equation
    no = jnp.array(False)
    unknown = jnp.full(equation.size, jnp.nan, equation.real)
    return Verdict(
        fault=found,
        error=unknown,
        scale=unknown,
        reach=equation.t1,
        excess=unknown[0],
        improvable=no,
        coarse=no,
        resolves_derivative=~no,
        out_of_pieces=no,
    )


def judge(
    system: Discretisation,
    estimate: Estimate,
    tolerance: Tolerance | None,
    found: Fault,
    shortfall: Fault,
) -> Verdict:
    """`found` ended the march, and `shortfall` is its first element that was not good enough."""
    equation, shown = system.equation, system.equation.shown
    error = estimate.total(estimate.error)
    # A jump in y leaves a residual too, and was met first.
    explained = shortfall.among({Status.ROUGH_DATA}) & (
        shortfall.time <= estimate.jump.time + system.accuracy * equation.length
    )
    jump = first_fault(
        estimate.jump.renamed(Status.ROUGH_DATA, explained & estimate.jump.found),
        _invalid_rewriting(system, estimate),
    )
    verdict = unjudged(system, first_fault(found, jump))
    verdict = verdict._replace(
        error=error, scale=estimate.scale, coarse=_coarse(estimate, error, shown)
    )
    if tolerance is None:
        return verdict

    allowed, judged = (
        tolerance.allowed(estimate.scale, estimate.noise),
        estimate.total(estimate.judged),
    )
    excess = ratio(judged, allowed)[:shown].max()
    excess = (
        jnp.where(estimate.outgrown, jnp.maximum(excess, 2), excess) if system.shared else excess
    )
    missed = excess > 1
    reach = jnp.where(missed | found.found, equation.t0 + estimate.reach, equation.t1)
    rounding = estimate.rounding
    to_blame = (2 * rounding > allowed) | (rounding > ROUNDING_SHARE * judged)
    by_rounding = jnp.any((to_blame & (judged > allowed) & (rounding > 0))[:shown])
    # Beside a pole the rounding of t is amplified too, but the pole is the cause.
    beside = shortfall.time - reach <= _BESIDE_ROUGH_DATA * equation.length
    by_rounding &= ~(shortfall.among({Status.ROUGH_DATA}) & beside)
    by_kernel = missed & (estimate.quadrature > _KERNEL_SHARE * tolerance.relative(estimate.scale))
    by_kernel &= 2 * estimate.quadrature > estimate.unseen
    # What overflows after rounding has taken over is the rounding. At a true blow-up errors grow
    # without bound too, so a nonlinear equation's breakdown is blamed on them only after a trough.
    by_error, swamped = estimate.troughs.resurfaced & found.among(BREAKDOWNS)
    swamped |= equation.linear & estimate.swamped & found.among({Status.OVERFLOW})
    cause = first_fault(
        fault(Status.ROUNDING, swamped, reach),
        fault(Status.TOLERANCE_NOT_MET, by_error & (not equation.linear), reach),
        verdict.fault,
        fault(Status.ROUGH_KERNEL, by_kernel & ~shortfall.found, reach),
        fault(Status.ROUNDING, by_rounding, reach),
        shortfall.renamed(Status.SUCCESS, ~missed & shortfall.among({Status.ROUGH_DATA})),
        fault(Status.TOLERANCE_NOT_MET, missed, reach),
    )
    improvable = estimate.improvable | jnp.all((rounding < ROUNDING_SHARE * judged)[:shown])
    verdict = verdict._replace(fault=cause, reach=reach, excess=excess, improvable=improvable)
    if system.pieces is not None:
        verdict = verdict._replace(out_of_pieces=2 * system.pieces.missed > estimate.quadrature)
    if estimate.tangent is not None:
        change = estimate.tangent
        limit = _DERIVATIVE_TOLERANCE * tolerance.relative(estimate.scale)
        resolved = jnp.all((change.error <= limit * change.scale)[:shown]) & ~change.jump_moves
        if change.from_slope is not None:
            for_slope = _SLOPE_TOLERANCE * tolerance.relative(estimate.scale) * estimate.scale
            resolved &= jnp.all((change.from_slope <= for_slope)[:shown])
        verdict = verdict._replace(resolves_derivative=resolved)
    if estimate.last_digit is not None:
        verdict = _under_local_control(system, estimate, verdict)
    return stored_together(verdict, equation.real)


def _under_local_control(system: Discretisation, estimate: Estimate, verdict: Verdict) -> Verdict:
    """A success may have lost every digit. Its reach is then the time when the last one went."""
    equation, gone = system.equation, estimate.without_digits()
    coarse = gone[: equation.shown].any()
    assert estimate.last_digit is not None
    return verdict._replace(
        # The estimate is of first order, and grows on where two paths can be no further apart.
        error=jnp.where(gone, jnp.fmin(verdict.error, 2 * estimate.scale), verdict.error),
        reach=jnp.where(verdict.fault.found, verdict.reach, equation.t0 + estimate.last_digit),
        coarse=coarse,
        resolves_derivative=verdict.resolves_derivative & ~coarse,
    )


def _invalid_rewriting(system: Discretisation, estimate: Estimate) -> Fault:
    equation, present = system.equation, jnp.array(False)
    if equation.vanishing:
        explained = estimate.error + system.accuracy * estimate.rows
        present = jnp.any((estimate.scale > _VANISHING_MARGIN * explained)[-equation.vanishing :])
    return fault(Status.HIDDEN_JUMP, present, equation.t0)


def _coarse(estimate: Estimate, error: Array, shown: int) -> Array:
    scale = estimate.scale
    allowed = scale / 2 + default_atol(1.0, scale, estimate.noise)
    # A component that is zero has no digits to get right.
    vanishes = (scale < 2 * error) & jnp.any(error < _SHARP * scale)
    return jnp.any((~(error <= allowed) & ~vanishes)[:shown])
