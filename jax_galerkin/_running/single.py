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
from .._plan.plan import Plan
from . import progress
from .evaluation import at_times
from .fitting import elements_needed, most_room, with_more_room, with_problem_defaults
from .job import Job, compiled
from .placement import compiler_options, faster_host, is_placed, run_on
from .report import DETAIL, FAULT_TIME, MOST_DECADES, START, STATUS, Report


def run_one(plan: Plan, job: Job) -> Report:
    plan = with_problem_defaults(plan, job.problem, job.inputs, is_eager())
    if not is_eager():
        return compiled(job.problem)(_traced_program, plan, job)
    # A lower degree would save one solve less time than a new `rtol` would then take to compile.
    run = functools.partial(solve_eagerly, plan._replace(loose_n=None))
    host = None if is_placed(job) else faster_host(job, jax.local_devices()[0])
    return run(job) if host is None else jax.device_put(run_on(host, run, job))


def solve_eagerly(plan: Plan, job: Job) -> Report:
    def watched(plan: Plan) -> Report:
        return progress.watched(functools.partial(start_march, plan, job), plan.capacity())

    return finished(watched(plan), plan, job, watched)


def start_march(plan: Plan, job: Job, watched: bool = False) -> Report:
    """It leaves out `ts`, so that new times compile no solver. It does not wait for the result."""
    problem, inputs = job.problem, job.inputs._replace(ts=None, ts_remainder=None)
    if "ts" in problem.times:
        problem = dataclasses.replace(
            problem, times={x: y for x, y in problem.times.items() if x != "ts"}
        )
    job = Job(problem, job.args, inputs)
    options = compiler_options(plan, job)
    return compiled(problem)(eager_program, (plan, watched), job, options=options)


def finished(
    report: Report, plan: Plan, job: Job, march: Callable[[Plan], Report], members: int = 1
) -> Report:
    """The report of a first march, with the room that it needs and with its values at `ts`."""
    inputs = job.inputs
    keeps_mesh = inputs.ts is None and "ts" not in job.problem.times
    report = _with_room_needed(report, plan, job, march, copies=members if keeps_mesh else 1)
    if "ts" in job.problem.times:
        return at_times(report, compiled(job.problem)(_own_ts, (), job), None)
    return report if inputs.ts is None else at_times(report, inputs.ts, inputs.ts_remainder)


def _with_room_needed(
    report: Report, plan: Plan, job: Job, march: Callable[[Plan], Report], copies: int
) -> Report:
    while np.asarray(report._codes)[STATUS] == Status.MAX_ELEMENTS and plan.adaptive:
        times = np.asarray(report._times)
        most = most_room(compiled(job.problem)(_equation, (), job, run=False), copies)
        needed = elements_needed(np.asarray(report._offsets), times[FAULT_TIME] - times[START])
        if (roomier := with_more_room(plan, needed, most)) is None:
            if not plan.automatic_room or needed <= most:
                return report
            decades = round(math.log10(min(needed, 10**MOST_DECADES)))
            return dataclasses.replace(report, _codes=report._codes.at[DETAIL].set(decades))
        plan, report = roomier, march(roomier)
    return report


@standard_arithmetic()
def _equation(_: tuple, job: Job) -> Equation:
    return bind(job.problem, job.args)


def _program(function: Callable[[Any, Job], Any]) -> Callable[[Any, Job], Any]:
    @functools.wraps(function)
    @standard_arithmetic()
    def program(static: Any, job: Job) -> Any:
        run = functools.partial(function, static)
        return with_auto_axes(run, callers_mesh(job), PartitionSpec())(job)

    return program


@_program
def _own_ts(_: tuple, job: Job) -> Array:
    return job.all_inputs().ts


@_program
def _traced_program(plan: Plan, job: Job) -> Report:
    parameters, abstract_equation = job.parameters()
    return job.report(plan, parameters, solve_one(parameters, abstract_equation, plan))


@_program
def eager_program(static: tuple[Plan, bool], job: Job) -> Report:
    """The program of an eager solve, which may be watched. It gives the shapes of a traced one."""
    (plan, watched), (parameters, abstract_equation) = static, job.parameters()
    record = find_record(parameters, Group(plan), report=progress.report if watched else None)
    if (trial := first_try(plan, abstract_equation, parameters.inputs)) is not None:
        terms = trial.discretisation(abstract_equation).main.n
        record = record._replace(result=resized(record.result, plan.max_elements, terms))
    return job.report(plan, parameters, record)
