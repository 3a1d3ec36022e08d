"""Running one solve. An eager one is repeated with more room if its elements run out."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from .._backend.sharding import callers_mesh, with_auto_axes
from .._backend.tracing import is_eager, standard_arithmetic
from .._equation.equation import Equation
from .._equation.status import Status
from .._families.member import first_try, solve_one
from .._families.records import Group, find_record, resized
from .._forms.binding import bind
from .._plan.one_element import looks_easy
from .._plan.plan import Plan
from . import progress
from .evaluation import at_times
from .fitting import elements_needed, most_room, with_more_room, with_problem_defaults
from .job import Job, compiled
from .placement import compiler_options, faster_host, is_placed, run_on
from .report import DETAIL, FAULT_TIME, MOST_DECADES, START, STATUS, Report


def run_one(plan: Plan, job: Job) -> Report:
    call, plan = (
        compiled(job.problem),
        with_problem_defaults(plan, job.problem, job.inputs, is_eager()),
    )
    if not is_eager():
        return call(_traced_program, plan, job)
    # A lower degree would save one solve less time than a new `rtol` would then take to compile.
    run = functools.partial(solve_eagerly, call, plan._replace(loose_n=None), alone=True)
    host = None if is_placed(job) else faster_host(job, jax.local_devices()[0])
    return run(job) if host is None else jax.device_put(run_on(host, run, job))


def solve_eagerly(call: Callable[..., Any], plan: Plan, job: Job, alone: bool) -> Report:
    """A solve that is not `alone` is one of a family, which has its own bar.

    The values at `ts` come from a small program of their own, so new times compile no solver.
    """
    ts, remainder = job.inputs.ts, job.inputs.ts_remainder
    job = job._replace(inputs=job.inputs._replace(ts=None, ts_remainder=None))
    report = _with_room_needed(call, plan, job, may_show_bar=alone)
    return report if ts is None else at_times(report, ts, remainder)


def _with_room_needed(call: Callable[..., Any], plan: Plan, job: Job, may_show_bar: bool) -> Report:
    """A march, which is repeated with more room while its elements run out."""

    def marched(plan: Plan) -> Report:
        def solve(watched: bool) -> Report:
            return call(eager_program, (plan, watched), job, options=compiler_options(plan, job))

        return progress.watched(solve, plan.capacity()) if may_show_bar else solve(False)

    report = marched(plan)
    while np.asarray(report._codes)[STATUS] == Status.MAX_ELEMENTS and plan.adaptive:
        times, abstract_equation = np.asarray(report._times), call(_equation, (), job, run=False)
        needed = elements_needed(np.asarray(report._offsets), times[FAULT_TIME] - times[START])
        if (roomier := with_more_room(plan, abstract_equation, needed)) is None:
            if not plan.automatic_room or needed <= most_room(abstract_equation):
                return report
            decades = round(math.log10(min(needed, 10**MOST_DECADES)))
            return dataclasses.replace(report, _codes=report._codes.at[DETAIL].set(decades))
        plan, report = roomier, marched(roomier)
    return report


@standard_arithmetic()
def _equation(_: tuple, job: Job) -> Equation:
    return bind(job.problem, job.args)


def one_element_is_likely(call: Callable[..., Any], plan: Plan, job: Job) -> bool:
    """Whether one element is likely to be enough for this member of a family."""
    return (
        plan.adaptive
        and job.inputs.breakpoints is None
        and bool(call(_looks_easy_program, plan, job))
    )


def _program(function: Callable[[Any, Job], Any]) -> Callable[[Any, Job], Any]:
    @functools.wraps(function)
    @standard_arithmetic()
    def program(static: Any, job: Job) -> Any:
        run = functools.partial(function, static)
        return with_auto_axes(run, callers_mesh(job), PartitionSpec())(job)

    return program


@_program
def _looks_easy_program(plan: Plan, job: Job) -> Array | None:
    parameters, abstract_equation = job.parameters()
    trial = first_try(plan, abstract_equation, job.inputs)
    if trial is None:
        return None
    return looks_easy(
        parameters.equation(), parameters.inputs, trial.discretisation(abstract_equation).main.n
    )


@_program
def _traced_program(plan: Plan, job: Job) -> Report:
    parameters, abstract_equation = job.parameters()
    return job.report(
        parameters, abstract_equation, plan, solve_one(parameters, abstract_equation, plan)
    )


@_program
def eager_program(static: tuple[Plan, bool], job: Job) -> Report:
    """The program of an eager solve, which may be watched. It gives the shapes of a traced one."""
    (plan, watched), (parameters, abstract_equation) = static, job.parameters()
    record = find_record(parameters, Group(plan), report=progress.report if watched else None)
    if (trial := first_try(plan, abstract_equation, job.inputs)) is not None:
        terms = trial.discretisation(abstract_equation).main.n
        record = record._replace(result=resized(record.result, plan.max_elements, terms))
    return job.report(parameters, abstract_equation, plan, record)
