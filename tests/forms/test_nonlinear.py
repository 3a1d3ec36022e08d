import re

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.numpy import exp, sqrt
from nonlinear_problems import ABEL_BLOW_UP, EXACT, REFERENCE, two_branches
from problems import assert_honest, assert_meets, error_and_scale

import jax_galerkin as jg
from jax_galerkin import Status

pytestmark = pytest.mark.slow


@pytest.mark.quick
@pytest.mark.parametrize("name", EXACT)
def test_exact_solutions(name):
    problem, exact = EXACT[name]
    assert_meets(jg.solve(problem), exact, 1e-8)


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_values(name):
    problem, args, values = REFERENCE[name]
    sol, expected = jg.solve(problem, args), np.array(list(values.values()))
    error = np.abs(sol(np.array(list(values), float)) - expected)
    assert np.all(error <= 1e-8 * np.abs(expected).max(axis=0)) and len(sol.mesh) < 250


def test_an_error_from_a_rough_start_that_grows_later():
    """The rate is like t^0.1 and y is nearly smooth, so both solves have much the same error."""
    factor = float(mpmath.gamma(2.9) / mpmath.gamma(1.1))
    problem = jg.IAE.caputo(order=1.8, rate=lambda t, y: factor * t**0.1, y0=1, interval=(0, 1))
    for rtol in np.geomspace(1e-10, 1e-5, 16):
        assert jg.solve(problem, rtol=rtol)(1.0) == pytest.approx(2, rel=rtol)


def test_order_is_n_on_a_mesh():
    problem, exact = EXACT["nag_d05ba"]
    coarse, fine = (
        jg.solve(problem, n=4, breakpoints=np.arange(1, 128) * 20 / m) for m in (64, 128)
    )
    order = np.log2(error_and_scale(coarse, exact)[0] / error_and_scale(fine, exact)[0])
    assert order == pytest.approx(4, abs=0.3)
    assert_honest(fine, exact)


def test_a_complex_function_that_has_no_complex_derivative():
    problem = jg.IAE.second_kind(
        kernel=1j,
        rhs=lambda t, a: a,
        nonlinearity=lambda s, y: jnp.abs(y) ** 2 * y,
        interval=(0, 2),
    )

    def end(a):
        return jg.solve(problem, a, n=12, mesh=4, estimate=False)(2.0)

    value, slope = jax.jit(lambda a: jax.jvp(end, (a,), (1.0,)))(1.2)
    np.testing.assert_allclose(
        [value, slope], np.exp(2.88j) * np.array([1.2, 1 + 5.76j]), rtol=1e-9
    )


def named_time(message):
    return float(re.search(r"(?:near|at) t = (-?[\d.e+-]*\d)", message)[1])


def test_a_blow_up_names_its_time():
    sol = jg.solve(ABEL_BLOW_UP, throw=False)
    assert sol.status == Status.BLOW_UP and named_time(sol.message) == pytest.approx(1, abs=1e-3)
    assert sol(0.99) == pytest.approx(10 / np.pi, rel=1e-8)


# y² = a + b t + c t², as an equation of the first kind, with a root that is NaN beyond `edge`.
QUADRATIC = jg.IAE.nonlinear(
    local=lambda t, y, p: -t * (p[0] + p[1] * t / 2 + p[2] * t * t / 3) + p[3],
    kernel=1,
    nonlinearity=lambda s, y, p: y * y + 0 * sqrt(p[4] - y),
    guess=lambda p: p[5],
    interval=(0, 2),
)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("p", "status", "time"),
    [
        ([1, -1, 0, 0, 9, 1], Status.SINGULAR_JACOBIAN, 1),
        ([0.81, -1.8, 1, 0, 9, 1], Status.SINGULAR_JACOBIAN, 0.9),
        ([1, 3, 0, 0, 2, 1], Status.NONFINITE_FUNCTION, 1),
        ([-1, 0, 0, 0, 99, 0.7], Status.NO_CONSISTENT_START, None),
        ([1, 0, 0, 0, 9, 0], Status.SINGULAR_JACOBIAN, 0),
        ([1, 0, 0, 0.1, 9, 1], Status.INCONSISTENT, None),
    ],
    ids=["fold", "branches cross", "domain", "no start", "singular guess", "inconsistent"],
)
def test_each_failure_has_its_status_and_time(p, status, time):
    with pytest.raises(jg.SolveError) as caught:
        jg.solve(QUADRATIC, np.array(p, float))
    assert caught.value.status == status
    assert time is None or named_time(str(caught.value)) == pytest.approx(time, abs=1e-3)


def test_an_iterate_that_leaves_the_domain_is_no_failure():
    # Newton's first step from the guess goes to y = 5, where g is NaN.
    assert jg.solve(QUADRATIC, np.array([1, 0, 0, 0, 2, 0.1]))(1.0) == pytest.approx(1)


def test_a_given_mesh_on_which_newton_fails_costs_only_that_member():
    problem = jg.IAE.second_kind(
        kernel=1, rhs=lambda t, a: a, nonlinearity=lambda s, y: y * y, interval=(0, 1)
    )
    a = np.append(np.linspace(0.1, 0.5, 19), 3)
    with pytest.warns(RuntimeWarning, match="1 with NO_CONVERGENCE.*finer `mesh`"):
        family = jg.solve_batch(problem, a, n=10, mesh=2)
    np.testing.assert_allclose(family(1.0), np.where(a < 1, a / (1 - a), np.nan), rtol=1e-9)


def test_running_out_of_elements_is_no_failure_of_newtons_method():
    problem = jg.IAE.caputo(
        order=1, rate=lambda t, u: [u[1], -jnp.sin(u[0])], y0=[3, 0], interval=(0, 2000)
    )
    sol = jg.solve(problem, max_elements=20, throw=False)
    assert sol.status == Status.MAX_ELEMENTS and "may end" not in sol.message
    angle, speed = sol(0.99 * named_time(sol.message))
    assert speed**2 / 2 - np.cos(angle) == pytest.approx(-np.cos(3), rel=1e-8)


def test_the_gradient_by_an_order_at_which_the_solution_is_smooth():
    problem = jg.IAE.caputo(order=lambda a: a, rate=lambda t, y: -y, y0=1, interval=(0, 4))
    slope = jax.jit(jax.grad(lambda a: jg.solve(problem, a)(1.0)))

    def exact(a):
        return mpmath.nsum(lambda k: (-1) ** k / mpmath.gamma(a * k + 1), [0, mpmath.inf])

    assert slope(1.0) == pytest.approx(-0.06505432, abs=1e-8)
    for order in (1.0001, 1.9999):
        assert slope(order) == pytest.approx(float(mpmath.diff(exact, order)), abs=1e-8)


def test_diagnose():
    report = jg.diagnose(EXACT["jay_index2"].problem)
    assert (report.index, report.rank, report.consistent) == (2, 2, True)
    assert not jg.diagnose(two_branches(0.0)).consistent


def test_second_derivatives_in_the_order_and_the_initial_values():
    def ours(x):
        problem = jg.IAE.caputo(
            order=x[0], rate=lambda t, y: -y, y0=x[1], dy0=x[2], interval=(0, 1)
        )
        return jg.solve(
            problem, n=10, mesh=np.append(0, 0.3 ** np.arange(9, -1, -1)), estimate=False
        )(0.8)

    def exact(order, y0, dy0):
        terms = (
            (-(0.8**order)) ** k
            * (y0 / mpmath.gamma(order * k + 1) + 0.8 * dy0 / mpmath.gamma(order * k + 2))
            for k in range(40)
        )
        return mpmath.fsum(terms)

    x, unit = (1.4, 1.1, 0.6), np.eye(3, dtype=int)
    expected = [[float(mpmath.diff(exact, x, tuple(a + b))) for a in unit] for b in unit]
    np.testing.assert_allclose(jax.jit(jax.hessian(ours))(np.array(x)), expected, atol=1e-7)


def test_a_gradient_through_a_constraint():
    problem = jg.IAE.nonlinear(
        local=lambda t, y, p: exp(t) - exp(p * t),
        kernel=lambda t, s: exp(t - s),
        nonlinearity=lambda s, y: y * y,
        guess=1,
        interval=(0, 1),
    )
    slope = jax.jit(jax.grad(lambda p: jg.solve(problem, p)(1.0)))(3.0)
    assert slope == pytest.approx(1.5 * np.exp(1.5) / np.sqrt(2), rel=1e-7)


def caputo(**changes):
    return jg.IAE.caputo(
        **{"order": 0.5, "rate": lambda t, y: -y, "y0": [1, 1], "interval": (0, 1)} | changes
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"order": 2}, "0 < order < 2"),
        ({"order": [0.5, 0.5, 0.5]}, "`order` has 3 entries"),
        ({"rate": lambda y: -y}, r"rate\(t, y\).*signature"),
        ({"rate": lambda t, y: y[0]}, r"`rate` has shape \(\).*`y0`"),
        ({"constraint": lambda t, y: y[0]}, "`rate` gives 2 values and `constraint` 1"),
        ({"dy0": [1, 2, 3]}, "`dy0` has shape"),
        ({"rate": lambda t, y: -y if y[0] > 0 else y}, "`rate`.*`if`"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jg.solve(caputo(**changes))


def test_a_traced_order_out_of_range_gives_a_status():
    sol = jg.solve(caputo(order=lambda a: a), 2.5, n=2, estimate=False, throw=False)
    assert sol.status == Status.BAD_ORDER
