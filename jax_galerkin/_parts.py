"""The pieces of the method, for those who want to look inside it or build on it."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._backend.tracing import Split, split, standard_arithmetic
from ._binding import bind
from ._equation.status import Status
from ._functions import trace_datum
from ._galerkin.basis import legendre_table, legendre_values
from ._galerkin.quadrature import gauss
from ._marching.element import element_at, tested
from ._marching.history import history
from ._marching.step import forcing, local_system
from ._options import LIMIT_N, LIMIT_QUADRATURE, Plan, count, read_options
from ._pipeline import discretise
from ._problem import IAE, checked_interval
from ._solution import Solution


def _real_type(*values: Any) -> np.dtype:
    return np.dtype(jnp.result_type(1.0, *values))


@standard_arithmetic()
def legendre(t: Any, n: int, interval: Any) -> Array:
    """The first n Legendre polynomials at t, shifted to `interval` and orthonormal on it.

    The shape is `t.shape + (n,)`.
    """
    n = count("n", n, LIMIT_QUADRATURE, "Use fewer polynomials.")
    t0, t1 = checked_interval(interval)
    t = jnp.asarray(t)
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
    plan, _ = read_options(problem, n=count("n", n), method=method, quadrature=quadrature)
    return _assemble(problem, split(args, trace_integers=True), plan)


@functools.partial(jax.jit, static_argnums=2)
@standard_arithmetic()
def _assemble(problem: IAE, args: Split, plan: Plan) -> tuple[Array, Array]:
    equation = bind(problem, args.join())
    system, _ = discretise(equation, plan)
    scheme, r = system.scheme, equation.size
    edges = jnp.stack([0 * equation.length, equation.length])
    element = element_at(system, edges[0], edges[1])
    _, graded = history(system, element, 0, edges, jnp.zeros((1, 1, r, scheme.n), equation.dtype))
    local = local_system(system, element, graded)

    # The solver works with values at the nodes. Two stages turn its system into moments.
    rows = local.matrix.reshape(r, scheme.n, r, scheme.n) @ scheme.to_values.T
    matrix = jnp.einsum("pi,apbj->iajb", scheme.to_coefficients, rows)
    rhs = tested(scheme, forcing(system, element, local.pointwise).reduced) @ scheme.to_coefficients
    return matrix.reshape(r * scheme.n, -1), jnp.sqrt(equation.length) * rhs.T.ravel()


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
    datum = trace_datum("function", function, (), real)
    if len(datum.shape) > 1:
        raise ValueError(f"`function` must give a scalar or a vector, but has shape {datum.shape}.")

    nodes, weights = gauss(points)
    t0, t1 = jnp.asarray(t0, real), jnp.asarray(t1, real)
    t = t0 + (t1 - t0) * nodes.astype(real)
    samples = jax.vmap(datum.evaluate)(t).reshape(points, -1)
    coefficients = (legendre_table(nodes, n).T * weights).astype(real) @ samples
    finite = jnp.all(jnp.isfinite(samples), axis=1)
    status = jnp.where(jnp.all(finite), Status.SUCCESS.value, Status.NONFINITE_RHS.value)
    return Solution(
        _coefficients=coefficients[None],
        _offsets=jnp.stack([0 * t0, t1 - t0]),
        _times=jnp.stack([t0, t1, t[jnp.argmin(finite)], t1]),
        _codes=jnp.array([status, 1, 0, -1], jnp.int32),
        error=jnp.full(datum.shape, jnp.nan, real),
        _scalar=not datum.shape,
        _method="projection",
    )
