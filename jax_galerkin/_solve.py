"""`solve`: the edge at which Python values are checked and failures become exceptions."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jax.sharding import PartitionSpec

from . import _messages, _progress
from ._backend.sharding import callers_mesh, with_auto_axes
from ._backend.tracing import is_eager, is_traced, standard_arithmetic
from ._compiled import Job, compiled, read_problem
from ._control.derivatives import solve_one
from ._control.pipeline import find
from ._control.plan import Plan
from ._diagnose import with_cause
from ._equation.status import Status
from ._first_try import glance, padded
from ._forms.signatures import warn
from ._options import MAX_ELEMENTS, read_options
from ._problem import IAE
from ._solution import COARSE, STATUS, Solution, SolveError


def solve(
    problem: IAE,
    args: Any = None,
    *,
    method: Literal["indirect", "direct"] | None = None,
    n: int | None = None,
    mesh: Any = None,
    rtol: Any = None,
    atol: Any = None,
    quadrature: int | None = None,
    breakpoints: Any = None,
    max_elements: int = MAX_ELEMENTS,
    estimate: bool = True,
    throw: bool = True,
) -> Solution:
    """Solve an equation by a Legendre-Galerkin method.

    With neither `n` nor `mesh`, the elements are chosen to meet the tolerance: for each
    component, max |error| <= atol + rtol max |y|.

    Args:
        problem: The equation.
        args: Any pytree. It is passed, last, to each of the problem's functions that has room.
        method: "indirect" differentiates the constraints first, and "direct" does not. By
            default, indirect wherever it applies.
        n: Legendre polynomials for each component on an element. Alone, it means one element.
        mesh: A count of equal elements, or their edges.
        rtol: By default 1e-8 in float64 and 1e-4 in float32.
        atol: One number, or one for each component. By default zero, except that a component
            which cancels to almost nothing is held to the rounding of its terms.
        quadrature: Gauss points for each panel of an integral. On one element, n by default.
        breakpoints: Times at which the data jump or kink. They become edges.
        max_elements: The most elements that may be chosen.
        estimate: False skips the error estimate and the checks that need it, on a fixed mesh.
        throw: Whether a failure raises `SolveError`, or is NaN under `jit`, `vmap` and `grad`.
            False gives the best values found. The status is set either way.
    """
    plan, inputs = read_options(
        problem,
        method=method,
        n=n,
        mesh=mesh,
        rtol=rtol,
        atol=atol,
        quadrature=quadrature,
        breakpoints=breakpoints,
        max_elements=max_elements,
        estimate=estimate,
        throw=throw,
    )
    job = Job(*read_problem(problem, args), inputs)
    call = compiled(job.problem)
    solution = _eagerly(call, plan, job) if is_eager() else call(solve_program, plan, job)
    if is_traced(solution._coefficients):
        return solution

    codes = np.asarray(solution._codes).tolist()
    if codes[STATUS] == Status.SUCCESS:
        if codes[COARSE]:
            warn(f"The solution {_messages.COARSE}", RuntimeWarning)
        return solution
    solution = with_cause(solution, job.problem, job.args)
    if throw:
        raise SolveError(solution.message, Status(int(solution.status)))
    return solution


def _eagerly(call: Callable[..., Any], plan: Plan, job: Job) -> Solution:
    first = glance(call, plan, job)
    solution = call(solve_program, first.plan, job) if first.promising else None
    if solution is None or np.asarray(solution._codes)[STATUS] != Status.SUCCESS:
        if _progress.wants_bar(plan.capacity()):
            solution = _progress.watched(lambda: call(_watched_program, plan, job))
        else:
            solution = call(solve_program, plan, job)
    if first.promising is None or first.plan is None or first.plan.n is None:
        return solution
    return padded(solution, plan.max_elements, first.plan.n)


@standard_arithmetic()
def solve_program(plan: Plan, job: Job) -> Solution:
    def run(job: Job) -> Solution:
        parameters, like = job.parameters()
        return job.solution(parameters, like, plan, solve_one(parameters, like, plan))

    return with_auto_axes(run, callers_mesh(job), PartitionSpec())(job)


@standard_arithmetic()
def _watched_program(plan: Plan, job: Job) -> Solution:
    parameters, like = job.parameters()
    return job.solution(parameters, like, plan, find(parameters, plan, report=_progress.report))
