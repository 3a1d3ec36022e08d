"""Jumps and kinks that nobody declared."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import gamma
from scipy.special import erfcx

import jax_galerkin as jg

pytestmark = pytest.mark.slow


def test_a_ramp_in_a_rate():
    problem = jg.IAE.caputo(
        order=1, rate=lambda t, y: -y + jnp.maximum(t - 1.95, 0), y0=1, interval=(0, 5)
    )
    assert jg.solve(problem)(5.0) == pytest.approx(2.05 + np.exp(-3.05) + np.exp(-5), rel=1e-9)


def forcing(t, p):
    shape, place = p
    x = t - place
    shapes = [x >= 0, jnp.sign(jnp.sin(40 * x)), x**-2, jnp.log(jnp.abs(x)), jnp.sin(1e18 * t)]
    return 2 + jnp.select([shape == i for i in range(5)], shapes)


STEP, SQUARE_WAVE, POLE, LOGARITHM, NOISE = np.arange(5.0)
FORCED = jg.IAE.second_kind(kernel=-1, rhs=forcing, interval=(0, 1))


@pytest.mark.quick
@pytest.mark.parametrize("place", [0.5, 0.3, 1e-7, 1 - 1e-7])
def test_a_step_becomes_an_edge(place):
    sol = jg.solve(FORCED, (STEP, place))
    t = np.append(np.linspace(0, 1, 101), [place, np.nextafter(place, 0)])
    np.testing.assert_allclose(sol(t), 2 * np.exp(-t) + (t >= place) * np.exp(place - t), rtol=1e-9)
    assert place in np.asarray(sol.mesh) and len(sol.mesh) < 16


def test_each_step_of_a_square_wave_costs_few_elements():
    sol, steps = jg.solve(FORCED, (SQUARE_WAVE, 0.01)), 0.01 + np.pi / 40 * np.arange(13)
    exact = np.exp(-1) + 2 * (-1) ** np.arange(13) @ np.exp(steps - 1)
    assert sol(1.0) == pytest.approx(exact, rel=1e-9) and len(sol.mesh) < 40


@pytest.mark.parametrize("shape", [POLE, LOGARITHM, NOISE])
def test_poles_and_noise_are_refused(shape):
    for place in (0.3, 0.5, 1 / np.e):
        assert not jg.solve(FORCED, (shape, place), throw=False).ok


def test_a_family_with_steps_at_different_times():
    places = np.append(np.full(20, 0.4), [0.1, 0.4001, 0.9])
    family = jg.solve_batch(FORCED, (STEP, places))
    np.testing.assert_allclose(family(1.0), 2 / np.e + np.exp(places - 1), rtol=1e-9)


def test_a_step_with_a_singular_kernel_even_at_t0():
    problem = jg.IAE.second_kind(
        kernel=jg.WeaklySingular(-(np.pi**-0.5), 0.5), rhs=lambda t, b: t > b, interval=(0, 1)
    )
    for place in (0.0, 0.3):
        t = place + np.array([1e-9, 0.01, 0.7])
        np.testing.assert_allclose(jg.solve(problem, place)(t), erfcx((t - place) ** 0.5), 1e-8)


def test_a_located_jump_comes_back_after_each_delay():
    # y = f' + y(t - 0.3)
    problem = jg.IAE.first_kind(
        kernel=jg.Window(1, end=0.3), rhs=lambda t: jnp.maximum(t - 0.17, 0), interval=(0, 1)
    )
    np.testing.assert_allclose(jg.solve(problem)([0.1, 0.4, 0.6, 0.9]), range(4), atol=1e-9)


def test_an_onset_that_is_as_steep_as_a_jump():
    def infections(lag):
        return 1.5 * gamma.pdf(lag, (1.6 / 1.5) ** 2, loc=1, scale=1.5**2 / 1.6)

    problem = jg.IAE.second_kind(
        kernel=jg.Convolution(infections), rhs=infections, interval=(0, 32)
    )
    assert jg.solve(problem)(32.0) == pytest.approx(89.2128537774, rel=1e-9)


def test_a_step_that_stays_put_has_derivatives_and_one_that_moves_has_none():
    def end(rate, place, length):
        problem = jg.IAE.second_kind(kernel=-rate, rhs=lambda t: t >= place, interval=(0, length))
        return jg.solve(problem)(1.0)

    slopes = [jax.jit(jax.jacfwd(end, i))(2.0, 0.3, 1.5) for i in range(3)]
    np.testing.assert_allclose(slopes, [-0.7 * np.exp(-1.4), np.nan, np.nan], rtol=1e-8)


def test_a_switch_in_y_has_no_wrong_derivative():
    problem = jg.IAE.caputo(
        order=1,
        rate=lambda t, u, k: [u[1], -u[0] - k * jnp.sign(u[1])],
        y0=[1, 0.5],
        interval=(0, 2),
    )
    slope = jax.jit(jax.grad(lambda k: jg.solve(problem, k)(2.0)[0]))
    assert np.isnan(slope(0.1)) and np.isnan(slope(1e-5))
    # Without friction nothing jumps. The velocity turns at arctan(0.5).
    assert slope(0.0) == pytest.approx(1 + np.cos(2) - 2 * np.cos(2 - np.arctan(0.5)), rel=1e-7)


def test_a_tighter_tolerance_is_no_worse_on_chuas_circuit():
    def rate(t, u):
        x, y, z = u
        diode = 0.2128 * x - 0.1927 * (jnp.abs(x + 1) - jnp.abs(x - 1))
        return [10.725 * (y - diode), x - y + z, -10.593 * y - 0.268 * z]

    problem = jg.IAE.caputo(
        order=[0.93, 0.99, 0.92], rate=rate, y0=[0.2, -0.1, 0.1], interval=(0, 52)
    )
    t = np.linspace(0, 52, 521)
    loose, tight, hopeless = (jg.solve(problem, rtol=x, throw=False) for x in (1e-3, 1e-5, 1e-10))
    assert loose.ok and tight.ok and hopeless.status == jg.Status.ROUNDING
    assert np.abs(loose(t) - tight(t)).max() < 1e-3 and np.abs(hopeless(t) - tight(t)).max() < 1e-5
    assert float(re.search(r"good up to t = (\S+)\.\s", hopeless.message)[1]) > 30
