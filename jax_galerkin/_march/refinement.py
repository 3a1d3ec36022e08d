"""Passes of the adaptive march, until the global error meets the tolerance."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from .._backend.loops import select, until, zeros
from .._backend.reductions import most
from .._backend.tracing import close_over
from .._element.discretisation import Discretisation
from .._element.mesh import Mesh
from .._equation.status import INACCURATE, Fault, Status, first_fault, no_fault
from .._error.modes import with_unseen_growth
from .._error.verdict import Outcome
from .._index.survey import Survey
from .._plan.tolerance import Tolerance
from .._scan.lag_survey import survey_lags
from .adaptive import Adaptive, Demands
from .march import Reporter, march
from .stops import Stops

_PASSES = 6
# Fewer for a rough kernel, because narrower panels help it at once or not at all.
_KERNEL_PASSES = 3
FIRST_SHARE = 0.25  # the share of the tolerance that each element may use in the first pass
# The first share for delay equations and local control. Their runs are long, so a second pass costs
# far more than the tenth more elements that this smaller share needs.
_CAUTIOUS_SHARE = 0.05
_LEAST_TIGHTENING, _MOST_TIGHTENING = 0.25, 1e-4
# Factors on the widest element of the last pass: the first after any pass, and the second after one
# in which a smaller share did not help.
_SLIGHT_NARROWING, _NARROWING = 0.8, 0.5
_PANEL_NARROWING = 0.25
_FOR_GROWING_MODE = 0.5  # radians for each term of an element, which then gives it eight digits
# If rounding exceeds the tolerance by less than this factor, another mesh may pass, now that the
# size of y is known. Only one is tried, because the estimate of rounding is partly chance, and the
# luckiest of several would be too low.
_MARGINAL_ROUNDING = 10
# The error of an integral, as a share of the error allowed to an element. It is small because the
# terms of an integral can mostly cancel. A constraint that is not differentiated amplifies errors a
# hundred times more, so it takes the second value.
_FOR_INTEGRALS, _FOR_DIRECT_INTEGRALS = 1e-2, 1e-4
_FINEST_ACCURACY = 64  # no integral is asked to be more accurate than this many rounding errors


class _Score(NamedTuple):
    """How good a pass was."""

    complete: Array  # whether its elements were chosen all the way to t1
    excess: Array  # the global error over the allowed error
    good_until: Array

    def is_worse_than(self, other: "_Score") -> Array:
        # Once no digit is left, the size of the error means little. How far the solution was good
        # still does, so a pass is worse only if it loses on both.
        poorer = (self.excess > other.excess) & (self.good_until <= other.good_until)
        return jnp.where(self.complete == other.complete, poorer, other.complete)


class _Search(NamedTuple):
    passes: Array
    demands: Demands  # of the next pass
    best_demands: Demands
    best: _Score
    too_strict: Array  # the share of the last pass that ran out of elements, or zero
    ran_out: Fault  # the time at which that pass ran out
    unstable: Fault  # that of a pass which damped a growing mode
    # The fault to report, while the best pass is repeated to get its values back.
    final_cause: Fault
    done: Array


def integral_accuracy(system: Discretisation, allowance: Array | float) -> Array:
    """The relative error for an integral, given that allowed to an element."""
    share = _FOR_INTEGRALS if system.second_kind else _FOR_DIRECT_INTEGRALS
    finest = _FINEST_ACCURACY * system.equation.eps
    return jnp.fmax(jnp.asarray(share * allowance, system.equation.real), finest)


def solve_to_tolerance(
    system: Discretisation,
    survey: Survey,
    stops: Stops,
    tolerance: Tolerance,
    capacity: int,
    skip: Array,
    report: Reporter | None,
) -> tuple[Outcome, Discretisation]:
    """Choose elements, and choose again, more strictly, while the global error is too large.

    It also returns the discretisation with the demands of the last pass.
    """

    def demanding(demands: Demands) -> Discretisation:
        accuracy = integral_accuracy(system, demands.share * tolerance.rtol)
        return system._replace(accuracy=accuracy, widest_panel=demands.widest_panel)

    def one_pass(demands: Demands) -> Outcome:
        strict = demanding(demands)
        strict = strict._replace(pieces=survey_lags(strict, survey.used_rows))
        controller = Adaptive(
            system=strict,
            stops=stops,
            tolerance=tolerance,
            demands=demands,
            capacity=capacity,
            row_sizes=survey.forcing,
            skip=skip,
            report=report,
        )
        return with_unseen_growth(strict, march(strict, survey, tolerance, controller))

    # Under vmap, a member that is done repeats its last pass. That costs less than masking it.
    def improve(state: tuple[_Search, Outcome], _: tuple) -> tuple[tuple[_Search, Outcome], tuple]:
        outcome = traced_pass(state[0].demands)
        small, large = _apart(outcome)
        return (_next_search(state[0], outcome, system.method.main.n), small), large

    equation, length = system.equation, system.equation.length
    share = _CAUTIOUS_SHARE if system.local_control or equation.lookups is not None else FIRST_SHARE
    zero, no = jnp.zeros((), equation.real), jnp.array(False)
    first = Demands(
        share=zero + share,
        widest_element=length,
        widest_panel=length,
        scale=jnp.zeros(equation.size, equation.real),
    )
    traced_pass, shapes = close_over(one_pass, first)
    search = _Search(
        passes=jnp.int32(0),
        demands=first,
        best_demands=first,
        best=_Score(no, zero + jnp.inf, zero - jnp.inf),
        too_strict=zero,
        ran_out=no_fault(zero),
        unstable=no_fault(zero),
        final_cause=no_fault(zero),
        done=no,
    )
    small, large = _apart(zeros(shapes))
    (search, outcome), (edges, coefficients) = until(
        lambda x: x[0].done, improve, (search, small), large, equation.real
    )
    outcome = outcome._replace(mesh=Mesh(edges, outcome.mesh.elements), coefficients=coefficients)
    failure = outcome.verdict.fault
    cause = first_fault(search.final_cause, failure)
    cause = select(
        cause.among({Status.TOLERANCE_NOT_MET}), first_fault(search.ran_out, cause), cause
    )
    cause = select(failure.among({Status.ROUNDING}), failure, cause)
    # Once a mesh follows the mode, errors grow, and may end the solve in any way. More room helps
    # only if they have not yet done so.
    cramped = cause.among({Status.MAX_ELEMENTS}) & (outcome.verdict.good_until >= cause.time)
    cause = select(cause.present & ~cramped, first_fault(search.unstable, cause), cause)
    verdict = outcome.verdict._replace(fault=cause)
    return outcome._replace(verdict=verdict), demanding(search.demands)


def _apart(outcome: Outcome) -> tuple[Outcome, tuple[Array, Array]]:
    """The outcome without its large arrays, which a loop does not mask; and those."""
    (edges, count), nothing = outcome.mesh, cast(Any, None)
    small = outcome._replace(mesh=Mesh(nothing, count), coefficients=nothing)
    return small, (edges, outcome.coefficients)


def _next_search(search: _Search, outcome: Outcome, n: int) -> _Search:
    failure, excess, first = outcome.verdict.fault, outcome.verdict.excess, search.passes == 0
    rough_kernel = failure.among({Status.ROUGH_KERNEL})
    (edges, count), unstable = outcome.mesh, failure.among({Status.UNSTABLE})
    complete = (edges[count] == edges[-1]) & ~failure.among({Status.MAX_ELEMENTS}) & ~unstable
    score = _Score(complete, excess, outcome.verdict.good_until)
    worse = score.is_worse_than(search.best)
    # Even if rounding rules out success, refinement goes on while it improves the values. They
    # should be no worse than a looser tolerance would give.
    improvable = outcome.verdict.improvable & ~worse
    hopeful = failure.among({Status.ROUNDING}) & (
        improvable | first & (excess < _MARGINAL_ROUNDING)
    )
    # If this pass ran out of elements and a looser one did not, one between them may serve.
    overshot = failure.among({Status.MAX_ELEMENTS}) & search.best.complete
    hopeful |= failure.among({Status.TOLERANCE_NOT_MET}) | overshot
    hopeful |= unstable & outcome.verdict.improvable
    hopeful &= search.passes < _PASSES - 1
    hopeful |= rough_kernel & ~outcome.verdict.out_of_pieces & (search.passes < _KERNEL_PASSES - 1)
    go_back = ~hopeful & worse & failure.among(INACCURATE)

    old, widest = search.demands, most(jnp.diff(edges))
    tightening = jnp.clip(_LEAST_TIGHTENING / excess, _MOST_TIGHTENING, _LEAST_TIGHTENING)
    # Some errors in the integral over the past show in no element's tail, so a smaller share does
    # not lower them. Only narrower elements do.
    stuck = excess > search.best.excess * jnp.sqrt(old.share / search.best_demands.share)
    stricter = Demands(
        share=old.share * jnp.where(rough_kernel, 1, tightening),
        widest_element=widest * jnp.where(stuck | rough_kernel, _NARROWING, _SLIGHT_NARROWING),
        widest_panel=jnp.where(rough_kernel, _PANEL_NARROWING * widest, old.widest_panel),
        # Values that have lost every digit say nothing of the solution's size.
        scale=jnp.where(outcome.verdict.coarse, 0, outcome.verdict.scale),
    )
    too_strict = jnp.where(overshot, old.share, search.too_strict)
    loose = select(overshot, search.best_demands, old)
    between = loose._replace(share=jnp.sqrt(loose.share * too_strict))
    stricter = select(overshot | (stricter.share < between.share), between, stricter)
    if outcome.verdict.fastest_mode is not None:
        # It is followed from t0, since all depends on what is left of it when it turns unstable.
        widest = _FOR_GROWING_MODE * n / outcome.verdict.fastest_mode
        stricter = select(unstable, old._replace(widest_element=widest), stricter)
    following = _Search(
        passes=search.passes + 1,
        demands=select(go_back, search.best_demands, stricter),
        best_demands=select(worse, search.best_demands, old),
        best=select(worse, search.best, score),
        too_strict=too_strict,
        ran_out=select(overshot, failure, search.ran_out),
        unstable=select(unstable, failure, search.unstable),
        final_cause=failure.renamed(Status.SUCCESS, ~go_back),
        done=search.done,
    )
    done = search.final_cause.present | ~(hopeful | go_back)
    return select(done, search._replace(done=done), following)
