"""Passes of the adaptive march, until the global error meets the tolerance."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.fusion import pack
from .._backend.loops import select, until, zeros
from .._backend.tracing import close_over
from .._equation.status import FIRST_INACCURATE, Fault, Status, fault, first_fault
from .._index.survey import Survey
from .._marching.element import Discretisation
from .._marching.march import Reporter
from .._marching.splitting import split_bands
from .._marching.tolerance import Tolerance
from .adaptive import Effort, adapt
from .outcome import Outcome, auditing, checked, integrated_rows
from .plan import Plan

_PASSES = 6
# A kernel that relaxes far cancels most of its own terms, which magnifies their errors.
_QUADRATURE_RESERVE = 10


class Search(NamedTuple):
    passes: Array
    effort: Effort  # of the next pass
    best_effort: Effort
    least_excess: Array
    final_cause: Fault  # set while the best pass is being repeated, to get its values back
    done: Array


def solve_to_tolerance(
    system: Discretisation,
    seen: Survey,
    stops: Array,
    tolerance: Tolerance,
    plan: Plan,
    skip: Array,
    report: Reporter | None,
) -> Outcome:
    """Choose elements, and choose again, more strictly, while the global error is too large."""

    def one_pass(share: Array, widest: Array) -> Outcome:
        assert system.grading is not None
        # A constraint that is not differentiated amplifies the errors of its integrals.
        margin = share * (0.1 if system.second_kind else 1e-3)
        splitting, missed = split_bands(
            system.equation,
            system.scales,
            system.grading,
            integrated_rows(system.scheme, seen),
            system.scheme.points,
            margin * tolerance.rtol / _QUADRATURE_RESERVE,
        )
        split = dataclasses.replace(system, splitting=splitting)
        # Elements that followed the errors of the quadrature would be wasted.
        reachable = tolerance._replace(rtol=jnp.maximum(tolerance.rtol, missed / margin))
        mesh, second, found, shortfall = adapt(
            auditing(split),
            seen,
            stops,
            reachable,
            Effort(share, widest),
            plan.max_elements,
            skip,
            report,
        )
        outcome = checked(split, seen, mesh, False, tolerance, second, found, shortfall, report)
        rough = (reachable.rtol > tolerance.rtol) & (outcome.fault.status >= FIRST_INACCURATE.value)
        found = first_fault(fault(Status.ROUGH_KERNEL, rough, outcome.reach), outcome.fault)
        return outcome._replace(fault=found, splitting=splitting)

    length, real = system.equation.length, system.scheme.dtype
    effort = Effort(jnp.full_like(length, 0.25), length)
    traced_pass, shapes = close_over(one_pass, *effort)

    # A member of a batch that is done repeats its last pass, which costs less than guarding it.
    def improve(state: tuple[list[Array], Outcome]) -> tuple[list[Array], Outcome]:
        search = unpack(state[0])
        outcome = traced_pass(*search.effort)
        return pack(_next_search(search, outcome), real)[0], outcome

    none, no = fault(Status.SUCCESS, False, length), jnp.array(False)
    packed, unpack = pack(Search(jnp.int32(0), effort, effort, jnp.inf * length, none, no), real)
    packed, outcome = until(lambda state: unpack(state[0]).done, improve, (packed, zeros(shapes)))
    rounding = outcome.fault.status == Status.ROUNDING.value
    cause = first_fault(unpack(packed).final_cause, outcome.fault)
    return outcome._replace(fault=select(rounding, outcome.fault, cause))


def _next_search(search: Search, outcome: Outcome) -> Search:
    status, first = outcome.fault.status, search.passes == 0
    # Rounding that only just fails gets one more try.
    marginal = (status == Status.ROUNDING.value) & first & (outcome.excess < 10)
    hopeful = marginal | (status == Status.TOLERANCE_NOT_MET.value)
    hopeful &= search.passes < _PASSES - 1
    worse = outcome.excess > search.least_excess
    go_back = ~hopeful & worse & (status >= FIRST_INACCURATE.value)
    # Errors in the integral over the past show in no element's tail; only width lowers them.
    stricter = Effort(
        search.effort.share * jnp.clip(0.25 / outcome.excess, 1e-4, 0.25),
        jnp.max(jnp.diff(outcome.mesh.edges)) * jnp.where(first, 0.8, 0.5),
    )
    following = Search(
        passes=search.passes + 1,
        effort=select(go_back, search.best_effort, stricter),
        best_effort=select(worse, search.best_effort, search.effort),
        least_excess=jnp.minimum(outcome.excess, search.least_excess),
        final_cause=outcome.fault._replace(status=jnp.where(go_back, status, 0)),
        done=search.done,
    )
    done = search.done | search.final_cause.found | ~(hopeful | go_back)
    return select(done, search._replace(done=done), following)
