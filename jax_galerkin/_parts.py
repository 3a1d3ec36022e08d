"""The pieces of the method, for those who want to look inside it or build on it."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._backend.tracing import split, standard_arithmetic
from ._element.element import element_at
from ._equation.status import Status
from ._forms.binding import bind
from ._forms.functions import Reader
from ._forms.host_values import for_jax, rounded_times
from ._forms.recorder import Recorder
from ._galerkin.assembly import legendre_system, tested
from ._galerkin.basis import legendre_table, legendre_values
from ._galerkin.quadrature import gauss
from ._history.panels import integrate_element
from ._history.past import no_past
from ._index.survey import survey_equation
from ._linear.dense import Matrices
from ._march.pipeline import discretise, with_pieces
from ._plan.plan import Plan
from ._problem import IAE, check_problem, checked_interval
from ._running.job import Job, compiled, read_problem
from ._running.options import LIMIT_N, LIMIT_QUADRATURE, check_resolution, count, read_options
from ._running.report import NOT_ESTIMATED
from ._solution import Solution
from ._step.equations import Equations


def _real_type(*values: Any) -> np.dtype:
    return np.dtype(jnp.result_type(1.0, *values))


@standard_arithmetic()
def legendre(t: Any, n: int, interval: Any) -> Array:
    """The first n Legendre polynomials at t, shifted to `interval` and orthonormal on it.

    The shape is `t.shape + (n,)`.
    """
    n = count("n", n, LIMIT_QUADRATURE, "Use fewer polynomials.")
    t0, t1 = checked_interval(interval)
    t = jnp.asarray(for_jax(t))
    x = jnp.asarray((t - t0) / (t1 - t0), _real_type(t, t0, t1))
    return legendre_values(x, n) / jnp.sqrt(t1 - t0)


@standard_arithmetic()
def gauss_legendre(n: int, interval: Any) -> tuple[Array, Array]:
    """The n nodes and weights on `interval` that integrate polynomials below degree 2n exactly."""
    n = count("n", n, LIMIT_QUADRATURE, "Split the interval instead.")
    t0, t1 = checked_interval(interval)
    nodes, weights = (jnp.asarray(x, _real_type(t0, t1)) for x in gauss(n))
    return t0 + (t1 - t0) * nodes, (t1 - t0) * weights


def assemble(
    problem: IAE,
    args: Any = None,
    *,
    n: int,
    method: Literal["indirect", "direct"] | None = None,
    quadrature: int | None = None,
) -> tuple[Array, Array]:
    """The Galerkin matrix, (n r, n r), and right-hand side, (n r,), on one element.

    Entry i r + a belongs to polynomial i of component a, so the solution of the system, reshaped
    to (n, r), is `solve(problem, n=n).coefficients[0]`. The indirect method assembles the reduced
    equation, scaled to y + ∫ k y = f. Nothing is checked but shapes.
    """
    check_problem(problem)
    plan, inputs = read_options(
        problem.interval, n=count("n", n), method=method, quadrature=quadrature, estimate=False
    )
    job = Job(*read_problem(problem, args, whole_kernel=True), inputs)
    return compiled(job.problem)(_assemble, plan, job)


@standard_arithmetic()
def _assemble(plan: Plan, job: Job) -> tuple[Array, Array]:
    equation = bind(job.problem, job.args)
    if not equation.linear:
        raise ValueError(
            "`problem` is nonlinear, so it has no single Galerkin matrix. Assemble the linear "
            "equation that you get by fixing y in its Jacobians, or call `solve`."
        )
    still = jax.lax.stop_gradient(equation)
    survey = survey_equation(still)
    system = with_pieces(
        discretise(still, plan, survey.scales, survey.used_rows, None), plan, survey.used_rows
    )
    system = system._replace(equation=equation, reversible=True)
    element, scheme = element_at(system, 0 * equation.length, equation.length), system.method.main
    equations = Equations.of(system, element, integrate_element(system, element), no_past(system))
    pointwise, jacobian = equations.linearised(None)
    assert isinstance(jacobian, Matrices)
    load = tested(scheme, pointwise.load)
    matrix, rhs = legendre_system(scheme, jacobian.last(scheme).matrix, load)
    return matrix, jnp.sqrt(equation.length) * rhs


@standard_arithmetic()
def project(
    function: Callable[[Any], Any], *, n: int, interval: Any, quadrature: int | None = None
) -> Solution:
    """The L2 projection of `function(t)` on n Legendre polynomials, callable like a solution.

    The integrals use `quadrature` Gauss points, n by default, with which the projection is the
    interpolant at those points. Its error is not estimated.
    """
    n = count("n", n, LIMIT_N, "Split the interval instead.")
    points = n if quadrature is None else count("quadrature", quadrature, LIMIT_QUADRATURE)
    if points < n:
        raise ValueError(f"`quadrature` is {points}. Pass at least n = {n}, or leave it out.")
    t0, t1 = checked_interval(interval)
    real = _real_type(t0, t1)
    traced = Recorder(split(None), real).function("function", function, t=None)
    datum = Reader([], real).function("function", traced)
    if len(datum.shape) > 1:
        raise ValueError(f"`function` must give a scalar or a vector, but has shape {datum.shape}.")

    nodes, weights = gauss(points)
    check_resolution((t0, t1), real)
    (t0, remainder), t1 = rounded_times(t0, real), jnp.asarray(t1, real)
    t = t0 + (t1 - t0) * nodes.astype(real)
    samples = jax.vmap(datum.evaluate)(t).reshape(points, -1)
    coefficients = (legendre_table(nodes, n).T * weights).astype(real) @ samples
    finite = jnp.all(jnp.isfinite(samples), axis=1)
    status = jnp.where(jnp.all(finite), Status.SUCCESS.value, Status.NONFINITE_RHS.value)
    return Solution(
        _coefficients=coefficients[None],
        _offsets=jnp.stack([0 * t0, t1 - t0]),
        _times=jnp.stack([t0, t1, t[jnp.argmin(finite)], t1, remainder]),
        _codes=jnp.array([status, 1, 0, -1], jnp.int32),
        _error=jnp.full(datum.shape, NOT_ESTIMATED, real),
        _scalar=not datum.shape,
        _method="projection",
    )
