"""`solve`: the edge at which Python values are checked and failures become exceptions."""

import dataclasses
import functools
import warnings
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import PartitionSpec

from . import _messages, _progress
from ._backend.sharding import callers_mesh, with_auto_axes
from ._backend.tracing import Split, is_eager, is_traced, split, standard_arithmetic
from ._binding import bind
from ._diagnose import find_index
from ._equation.status import Status
from ._options import MAX_ELEMENTS, Inputs, Plan, read_options
from ._pipeline import run
from ._problem import IAE
from ._solution import COARSE, NEEDED_INDEX, STATUS, Solution, SolveError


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
    """Solve A(t) y + ∫ k y = f by a Legendre-Galerkin method.

    With neither `n` nor `mesh`, the elements are chosen to meet the tolerance: for each
    component, max |error| <= atol + rtol max |y|.

    Args:
        problem: The equation.
        args: Any pytree. It is passed to each of the problem's functions, last.
        method: "indirect" differentiates the constraints first, and "direct" does not. By
            default, indirect wherever it applies.
        n: Legendre polynomials for each component on an element. Alone, it means one element.
        mesh: A count of equal elements, or their edges.
        rtol: By default 1e-8 in float64 and 1e-4 in float32.
        atol: One number, or one for each component. By default zero, except that a component
            which cancels to almost nothing is held to the rounding of its terms.
        quadrature: Points for each element and direction. On one element, n by default.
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
    arguments = split(args, trace_integers=True)
    watched = _progress.wants_bar(plan.capacity()) and is_eager()
    solution = (_watched if watched else _compiled)(problem, arguments, inputs, plan)
    if is_traced(solution._coefficients):
        return solution

    codes = np.asarray(solution._codes).tolist()
    if codes[STATUS] == Status.SUCCESS:
        if codes[COARSE]:
            warnings.warn(f"The solution {_messages.COARSE}", RuntimeWarning, stacklevel=2)
        return solution
    if codes[STATUS] == Status.INDEX_TOO_LOW:
        solution = _with_needed_index(solution, find_index(problem, arguments))
    if throw:
        raise SolveError(solution.message, Status(int(solution.status)))
    return solution


@standard_arithmetic()
def solve_traced(
    problem: IAE, args: Split, inputs: Inputs, plan: Plan, report: Any = None
) -> Solution:
    return run(bind(problem, args.join()), plan, inputs, report)


@functools.partial(jax.jit, static_argnums=3)
def _compiled(problem: IAE, args: Split, inputs: Inputs, plan: Plan) -> Solution:
    function = functools.partial(solve_traced, plan=plan)
    mesh = callers_mesh((problem, args, inputs))
    return with_auto_axes(function, mesh, PartitionSpec())(problem, args, inputs)


_watched = _progress.WatchedProgram(solve_traced)


def _with_needed_index(solution: Solution, index: int | None) -> Solution:
    """Finding the index takes more rounds than were declared, so it waits for a failure."""
    if index is None:
        codes = solution._codes.at[STATUS].set(Status.NOT_UNIQUE.value)
    else:
        codes = solution._codes.at[NEEDED_INDEX].set(index)
    return dataclasses.replace(solution, _codes=codes)
