"""Features that lie between the nodes are found, in the kernel as in f."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import cos, exp, sin
from jax.scipy.stats import norm

import jax_galerkin as jg

pytestmark = pytest.mark.slow


def coefficient(s, p):
    place, width, slope = p
    return jnp.where((s < place) | (s > place + width), -2.0, 1.0) + slope * jnp.abs(s - place)


COEFFICIENT = jg.IAE.second_kind(kernel=lambda t, s, p: coefficient(s, p), rhs=1, interval=(0, 1))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("width", "slope"), [(1, 0), (0.01, 0), (0, 3)], ids=["switch", "pulse", "kink"]
)
def test_a_coefficient_that_changes_along_s(width, slope):
    t = np.linspace(0, 1, 501)
    for place in np.append(0.548, np.linspace(0.01, 0.98, 60)):
        bend = ((t - place) * np.abs(t - place) + place**2) / 2
        exact = np.exp(-2 * t + 3 * np.clip(t - place, 0, width) + slope * bend)
        sol = jg.solve(COEFFICIENT, np.array([place, width, slope]))
        assert np.abs(sol(t) - exact).max() <= 1e-8 * exact.max()


def test_a_pulse_along_t_in_the_kernel_alone():
    def kernel(t, s):
        return 1e-3 * exp(-(((t - 0.41) / 1e-3) ** 2))

    sol = jg.solve(jg.IAE.second_kind(kernel=kernel, rhs=1, interval=(0, 1)))
    assert sol(0.41) == pytest.approx(1 + 0.41e-3, abs=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_narrow_delay(dtype):
    problem = jg.IAE.second_kind(
        kernel=lambda t, s, mean: 0.7 * norm.pdf(t - s, mean, 3e-4), rhs=1, interval=(0, 1)
    )
    for mean in (0.37, 0.4001, 0.4513):
        assert jg.solve(problem, dtype(mean))(1.0) == pytest.approx(
            2.19, rel=1e-8 if dtype == np.float64 else 1e-4
        )


def test_a_jump_along_a_slanted_line_is_refused_or_right():
    problem = jg.IAE.second_kind(
        kernel=lambda t, s: jnp.where(s < t / 2, 1.0, 0), rhs=lambda t: 1 - t / 2, interval=(0, 1)
    )
    sol = jg.solve(problem, max_elements=40, throw=False)
    assert not sol.ok and np.abs(sol(np.linspace(0, 1, 50)) - 1).max() <= 10 * sol.error


def test_an_error_that_the_rounding_of_t_explains_is_no_failure():
    # y'' + D^1.5 y + y = 8 until t = 1, with the unknowns (y'', y).
    problem = jg.IAE(
        A=[[1, 1], [0, 1]],
        kernel=jg.WeaklySingular(lambda t, s: [[np.pi**-0.5, 0], [-((t - s) ** 1.5), 0]], 0.5),
        rhs=lambda t: [jnp.where(t < 1, 8.0, 0), 0],
        interval=(0, 30),
    )
    sol = jg.solve(problem, breakpoints=[1])
    assert sol(10.0)[1] == pytest.approx(0.531619865859, abs=1e-8)


def test_abel_inversion_with_a_kink():
    def profile(t):
        return 1 / (1 + exp(jnp.abs(t - 20) - 10))

    problem = jg.IAE.first_kind(
        kernel=jg.WeaklySingular(1, 0.5), rhs=lambda t: profile(t) - profile(0.0), interval=(0, 40)
    )
    # y = ∫ f'(s) / √(t - s) ds / π, with s = t - u² on each side of the kink.
    u, weights = (
        np.concatenate(x)
        for x in zip(
            *(jg.gauss_legendre(200, ends) for ends in [(0, 10**0.5), (10**0.5, 30**0.5)]),
            strict=True,
        )
    )
    f = profile(30 - u**2)
    exact = 2 / np.pi * weights @ (-np.sign(10 - u**2) * f * (1 - f))
    assert jg.solve(problem, breakpoints=[20])(30.0) == pytest.approx(float(exact), abs=1e-9)


def test_an_unbounded_solution_at_a_breakpoint_is_refused_without_asking_for_it():
    problem = jg.IAE.second_kind(kernel=-1, rhs=lambda t: jnp.abs(t - 0.5) ** -0.4, interval=(0, 1))
    with pytest.raises(jg.SolveError) as caught:
        jg.solve(problem, breakpoints=[0.5])
    assert "`breakpoints`" not in str(caught.value)


def test_a_formula_that_cancels_is_named_and_its_remedy_works():
    def formula(u):
        return (3 * sin(u) - 3 * u * cos(u) - u**2 * sin(u)) / u**5

    def mended(u):
        series = 1 / 15 - u**2 / 210 + u**4 / 7560 - u**6 / 498960
        return jnp.where(u < 0.1, series, formula(jnp.maximum(u, 0.1)))

    def solve(kernel):
        return jg.solve(
            jg.IAE.second_kind(kernel=jg.Convolution(kernel), rhs=1, interval=(0, 5)),
            max_elements=50,
        )

    with pytest.raises(jg.SolveError, match="cancels near s = t.*Taylor") as caught:
        solve(formula)
    assert caught.value.status == jg.Status.KERNEL_CANCELS
    assert solve(mended).derivative(0.0) == pytest.approx(1 / 15, rel=1e-7)
