import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.numpy import cos, exp, log, sin, sqrt
from problems import assert_meets, relative_error

import jax_galerkin as jg

pytestmark = pytest.mark.slow

RENEWAL = jg.IAE.second_kind(kernel=jg.Window(1, end=lambda lag: lag), rhs=1, interval=(0, 5))


def renewal(t, lag):
    x = jnp.maximum(t - lag * np.arange(8), 0)
    powers = jnp.stack([(-x[k]) ** k for k in range(8)])
    return jnp.sum(powers * exp(x) / np.cumprod([1, *range(1, 8)]))


def test_a_finite_memory_has_edges_at_its_kinks():
    sol = jg.solve(RENEWAL, 1.0)
    assert sol(5.0) == pytest.approx(10.666662068622, rel=1e-10)
    assert set(range(6)) <= set(np.asarray(sol.mesh).tolist())


def test_kinks_fade_where_there_is_no_constraint():
    problem = jg.IAE(A=1, kernel=jg.Window(-50, end=0.01), rhs=1, interval=(0, 30))
    sol = jg.solve(problem)
    assert sol(30.0) == pytest.approx(2, rel=1e-8) and len(sol.mesh) < 40


@pytest.mark.quick
def test_a_delay():
    problem = jg.IAE.second_kind(
        kernel=jg.Window(-1, start=1), rhs=lambda t: 1 - jnp.minimum(t, 1), interval=(0, 10)
    )
    assert jg.solve(problem)(10.0) == pytest.approx(0.020241126543, abs=1e-11)


def test_a_family_may_vary_the_lag_and_differentiate_by_it():
    lags = np.array([0.7, 1.0, 1.0, 1.0, 1.0, 1.3])

    def total(lags):
        return jg.solve_batch(RENEWAL, lags, max_elements=30)(4.6).sum()

    expected = jax.vmap(jax.grad(renewal, 1), (None, 0))(4.6, lags)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(lags), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "rhs", "index"),
    [
        (1, lambda t, start: sin(t) - sin(start), 1),
        (lambda t, s: t - s, lambda t, start: cos(start) - cos(t) - (t - start) * sin(start), 2),
    ],
)
def test_a_constraint_keeps_the_delayed_term(kernel, rhs, index):
    problem = jg.IAE.first_kind(
        kernel=jg.Window(kernel, end=0.7),
        rhs=lambda t: rhs(t, jnp.maximum(t - 0.7, 0)),
        interval=(0, 3 / index),
        index=index,
    )
    assert_meets(jg.solve(problem), cos, 1e-8)


def test_the_lag_of_a_constraint_has_a_derivative():
    def value(lag):
        problem = jg.IAE.first_kind(kernel=jg.Window(1, end=lag), rhs=sin, interval=(0, 2))
        return jg.solve(problem, n=12, estimate=False)(1.8)

    # y = cos t + y(t - lag)
    assert jax.jit(jax.grad(value))(0.7) == pytest.approx(np.sin(1.1) + 2 * np.sin(0.4), rel=1e-9)


@pytest.mark.parametrize(
    "ends", [{"end": 0}, {"start": 2, "end": 1}, {"start": -1}, {"end": np.nan}]
)
def test_a_bad_window_gets_a_message(ends):
    with pytest.raises(ValueError, match="Window"):
        jg.Window(1, **ends)


def test_a_bad_traced_window_gets_a_status():
    for lag in (0.0, -1.0, np.nan):
        assert jg.solve(RENEWAL, lag, throw=False).status == jg.Status.BAD_WINDOW


def test_each_term_of_a_sum_keeps_its_quadrature():
    kernel = jg.WeaklySingular(-1, 0.3) + jg.WeaklySingular(-1, 0.7) + (lambda t, s: -exp(s - t))
    sol = jg.solve(jg.IAE.second_kind(kernel=kernel, rhs=1, interval=(0, 2)))

    def transform(p):
        return 1 / p / (1 + mpmath.gamma(0.7) * p**-0.7 + mpmath.gamma(0.3) * p**-0.3 + 1 / (p + 1))

    t = [1e-9, 0.01, 2.0]
    np.testing.assert_allclose(
        sol(t), [float(mpmath.invertlaplace(transform, x)) for x in t], atol=1e-8
    )
    assert kernel(2.0, 1.0) == pytest.approx(-2 - np.exp(-1))


def test_a_singular_kernel_in_a_window():
    kernel = jg.Window(jg.WeaklySingular(1, 0.5), 1e-3, 0.6)
    problem = jg.IAE.second_kind(
        kernel=kernel,
        rhs=lambda t: 1 - 2 * (sqrt(jnp.clip(t, 1e-3, 0.6)) - sqrt(1e-3)),
        interval=(0, 1),
    )
    assert_meets(jg.solve(problem), lambda t: 1.0, 1e-8)


def test_a_logarithm_needs_no_declaration():
    sol = jg.solve(jg.IAE.second_kind(kernel=lambda t, s: log(t - s), rhs=1, interval=(0, 2)))
    assert sol(2.0) == pytest.approx(0.639085699827, abs=1e-9)


def cumulative(kernel, rhs):
    return jg.IAE.first_kind(kernel=kernel, rhs=rhs, interval=(0, 2), cumulative=True)


@pytest.mark.parametrize(
    ("kernel", "rhs", "exact"),
    [
        (jg.WeaklySingular(1, 0.5), 1, lambda t: 2 * sqrt(t) / np.pi),
        (lambda t, s: exp(-2 * (t - s)), lambda t: 1 + t, lambda t: 1 + 3 * t + t * t),
        # In these, y is an impulse at t0, and then 1.
        (
            lambda t, s: 1 + t * jnp.abs(s - 1),
            lambda t: 1 + 2 * t + t * (1 + (t - 1) * jnp.abs(t - 1)) / 2,
            lambda t: 1 + t,
        ),
        (
            jg.Window(lambda t, s: 1 + s, end=0.8),
            lambda t: (t < 0.8) + ((1 + t) ** 2 - (1 + jnp.maximum(t - 0.8, 0)) ** 2) / 2,
            lambda t: 1 + t,
        ),
    ],
    ids=["singular", "convolution", "general", "window"],
)
def test_cumulative(kernel, rhs, exact):
    sol = jg.solve(cumulative(kernel, rhs))
    assert relative_error(sol, exact) <= 1e-8
    assert sol.derivative(1.5) == pytest.approx(float(jax.grad(exact)(1.5)), rel=1e-6)


def test_cumulative_refuses_what_it_cannot_rewrite():
    with pytest.raises(ValueError, match="`cumulative=True`.*t - s alone"):
        jg.solve(cumulative(jg.WeaklySingular(lambda t, s: 1 + s, 0.5), 1))
    with pytest.raises(jg.SolveError, match="jump"):
        jg.solve(cumulative(lambda t, s: jnp.where(s < 0.7, 1.0, 2.0), 1), n=8, breakpoints=[0.7])


def test_cumulative_sees_a_jump_in_s_however_it_is_written():
    def kernel(t, s):
        return 1 + jnp.digitize(s, jnp.array([0.5]))

    def rhs(t):
        return t + jnp.maximum(t - 0.5, 0)

    with pytest.raises(jg.SolveError, match="must not jump in s.*leave cumulative out"):
        jg.solve(cumulative(kernel, rhs), breakpoints=[0.5])
    plain = jg.IAE.first_kind(kernel=kernel, rhs=rhs, interval=(0, 1))
    assert_meets(jg.solve(plain, breakpoints=[0.5]), lambda t: 1.0, 1e-8)


def test_a_singularity_at_the_start_of_a_window_is_named():
    kernel = jg.Window(jg.Convolution(lambda lag: (lag - 1.5) ** -0.5), start=1.5)
    with pytest.raises(jg.SolveError, match="start of a Window, at the lag 1.5") as caught:
        jg.solve(jg.IAE.second_kind(kernel=kernel, rhs=1, interval=(0, 3)), n=2, estimate=False)
    assert "WeaklySingular" not in str(caught.value)


def test_an_inconsistent_start_offers_cumulative_first():
    with pytest.raises(jg.SolveError, match=r"cumulative=True.*Subtracting.*changes the answer"):
        jg.solve(jg.IAE.first_kind(kernel=1, rhs=1, interval=(0, 1)), n=2, estimate=False)
