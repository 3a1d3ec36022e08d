"""Passes of the adaptive march, until the global error meets the tolerance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.loops import select, until, zeros
from .._backend.tracing import close_over
from .._equation.status import INACCURATE, Fault, Status, first_fault, no_fault
from .._index.survey import Survey
from .._marching.element import Discretisation
from .._marching.lag_survey import survey_lags
from .adaptive import Demands, adapt
from .fixed import Reporter
from .tolerance import Tolerance
from .verdict import Outcome

_PASSES = 6
_KERNEL_PASSES = 3  # narrower panels help a rough kernel at once, or not at all
FIRST_SHARE = 0.25  # of the tolerance, for each element in the first pass
# The same for long runs, where a second pass costs far more than a tenth more elements would.
_CAUTIOUS_SHARE = 0.05
_LEAST_TIGHTENING, _MOST_TIGHTENING = 0.25, 1e-4
# Of the widest element: after any pass, and after one that a smaller share did not help.
_SLIGHT_NARROWING, _NARROWING = 0.8, 0.5
_PANEL_NARROWING = 0.25
# Times the tolerance: with the scale known, another mesh may pass. There is only one such try,
# because the estimate of rounding is partly chance, and the luckiest of several would be too low.
_MARGINAL_ROUNDING = 10
# Of an element's share, for the error of an integral. A kernel that relaxes far cancels most of its
# own terms, and a constraint that is not differentiated amplifies errors a hundred times more.
_FOR_INTEGRALS, _FOR_DIRECT_INTEGRALS = 1e-2, 1e-4
_FINEST_ACCURACY = 64  # roundings


class _Score(NamedTuple):
    """How good a pass was."""

    complete: Array  # whether its elements were chosen all the way to t1
    excess: Array
    reach: Array

    def is_worse_than(self, other: "_Score") -> Array:
        # Once no digit is left the excess means little, but the reach still does.
        poorer = (self.excess > other.excess) & (self.reach <= other.reach)
        return jnp.where(self.complete == other.complete, poorer, other.complete)


class _Search(NamedTuple):
    passes: Array
    demands: Demands  # of the next pass
    best_demands: Demands
    best: _Score
    too_strict: Array  # the share of the last pass that ran out of elements, or zero
    ran_out: Fault  # where that was
    final_cause: Fault  # set while the best pass is being repeated, to get its values back
    done: Array


def integral_accuracy(system: Discretisation, allowance: Array | float) -> Array:
    """The relative error for an integral, given that allowed to an element."""
    share = _FOR_INTEGRALS if system.second_kind else _FOR_DIRECT_INTEGRALS
    finest = _FINEST_ACCURACY * system.equation.eps
    return jnp.fmax(jnp.asarray(share * allowance, system.equation.real), finest)


def solve_to_tolerance(
    system: Discretisation,
    seen: Survey,
    stops: Array,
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
        return system._replace(accuracy=accuracy, widest=demands.widest_panel)

    def one_pass(demands: Demands) -> Outcome:
        strict = demanding(demands)
        strict = strict._replace(pieces=survey_lags(strict, seen.used))
        return adapt(strict, seen, stops, tolerance, demands, capacity, skip, report)

    # A member of a batch that is done repeats its last pass, which costs less than guarding it.
    def improve(search: _Search, _: Outcome) -> tuple[_Search, Outcome]:
        outcome = traced_pass(search.demands)
        return _next_search(search, outcome), outcome

    equation, length = system.equation, system.equation.length
    share = _CAUTIOUS_SHARE if system.local or equation.lookups is not None else FIRST_SHARE
    first = Demands(0 * length + share, length, length, jnp.zeros(equation.size, equation.real))
    traced_pass, shapes = close_over(one_pass, first)
    no = jnp.array(False)
    nothing = _Score(no, jnp.inf * length, -jnp.inf * length)
    search = _Search(
        passes=jnp.int32(0),
        demands=first,
        best_demands=first,
        best=nothing,
        too_strict=0 * length,
        ran_out=no_fault(length),
        final_cause=no_fault(length),
        done=no,
    )
    search, outcome = until(lambda x: x.done, improve, search, zeros(shapes), equation.real)
    found = outcome.verdict.fault
    cause = first_fault(search.final_cause, found)
    cause = select(
        cause.among({Status.TOLERANCE_NOT_MET}), first_fault(search.ran_out, cause), cause
    )
    cause = select(found.among({Status.ROUNDING}), found, cause)
    verdict = outcome.verdict._replace(fault=cause)
    return outcome._replace(verdict=verdict), demanding(search.demands)


def _next_search(search: _Search, outcome: Outcome) -> _Search:
    found, excess, first = outcome.verdict.fault, outcome.verdict.excess, search.passes == 0
    rough_kernel = found.among({Status.ROUGH_KERNEL})
    edges, count = outcome.mesh
    complete = (edges[count] == edges[-1]) & ~found.among({Status.MAX_ELEMENTS})
    score = _Score(complete, excess, outcome.verdict.reach)
    worse = score.is_worse_than(search.best)
    # Rounding rules out success, but the values should be as good as a looser tolerance gives.
    improvable = outcome.verdict.improvable & ~worse
    hopeful = found.among({Status.ROUNDING}) & (improvable | first & (excess < _MARGINAL_ROUNDING))
    # If this pass ran out of elements and a looser one did not, one between them may serve.
    overshot = found.among({Status.MAX_ELEMENTS}) & search.best.complete
    hopeful |= found.among({Status.TOLERANCE_NOT_MET}) | overshot
    hopeful &= search.passes < _PASSES - 1
    hopeful |= rough_kernel & ~outcome.verdict.out_of_pieces & (search.passes < _KERNEL_PASSES - 1)
    go_back = ~hopeful & worse & found.among(INACCURATE)

    old, widest = search.demands, jnp.max(jnp.diff(edges))
    tightening = jnp.clip(_LEAST_TIGHTENING / excess, _MOST_TIGHTENING, _LEAST_TIGHTENING)
    # Some errors in the integral over the past show in no element's tail; only width lowers them.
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
    following = _Search(
        passes=search.passes + 1,
        demands=select(go_back, search.best_demands, stricter),
        best_demands=select(worse, search.best_demands, old),
        best=select(worse, search.best, score),
        too_strict=too_strict,
        ran_out=select(overshot, found, search.ran_out),
        final_cause=found.renamed(Status.SUCCESS, ~go_back),
        done=search.done,
    )
    done = search.final_cause.found | ~(hopeful | go_back)
    return select(done, search._replace(done=done), following)
