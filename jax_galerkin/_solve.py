"""`solve`: the edge at which Python values are checked and failures become exceptions."""

from typing import Any, Literal

import jax
import numpy as np

from . import _messages
from ._backend.tracing import is_traced
from ._diagnose import with_cause
from ._equation.status import Status
from ._forms.signatures import warn
from ._problem import IAE, check_problem
from ._running.job import Job, read_problem
from ._running.options import read_options
from ._running.report import COARSE, STATUS
from ._running.single import run_one
from ._solution import Solution, SolveError, solution_of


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
    ts: Any = None,
    error_control: Literal["global", "local"] = "global",
    max_elements: int | None = None,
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
        breakpoints: Times at which the data jump or kink. They become edges. It may be a function
            of `args`, and NaN then pads the list.
        ts: Times at which the values are wanted. The solution then holds `ts` and `ys` in place
            of coefficients, and cannot be called. It may be a function of `args`.
        error_control: With "local", only the error that each element adds meets the tolerance, as
            in an ODE solver. Use it for chaos. `error` still estimates the whole error.
        max_elements: The most elements that may be chosen. By default an eager call takes what it
            needs, up to 250,000, and a traced one has 1000. Large systems have fewer.
        estimate: False skips the error estimate and the checks that need it, on a fixed mesh.
        throw: Whether a failure raises `SolveError`, or is NaN under `jit`, `vmap` and `grad`.
            False gives the best values found. The status is set either way.
    """
    check_problem(problem)
    plan, inputs = read_options(
        problem.interval,
        method=method,
        n=n,
        mesh=mesh,
        rtol=rtol,
        atol=atol,
        quadrature=quadrature,
        breakpoints=breakpoints,
        ts=ts,
        error_control=error_control,
        max_elements=max_elements,
        estimate=estimate,
        throw=throw,
    )
    job = Job.of(*read_problem(problem, args, ts=ts, breakpoints=breakpoints), plan, inputs)
    with jax.debug_nans(False):  # a failure has its own report
        solution = solution_of(run_one(plan, job))
    if is_traced(solution):  # under `grad` alone, the values are and the status is not
        return solution

    codes = np.asarray(solution._codes).tolist()
    if codes[STATUS] == Status.SUCCESS:
        # Under local control a loss of digits is expected, and the summary reports it.
        if codes[COARSE] and not plan.local_control:
            warn(f"The solution {_messages.COARSE}", RuntimeWarning)
        return solution
    solution = with_cause(solution, job.problem, job.args)
    if throw:
        raise SolveError(solution.message, Status(int(solution.status)))
    return solution
