"""With a tolerance, a first derivative is right to about 100 rtol, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import cos, exp, sin

import jax_galerkin as jg

pytestmark = pytest.mark.slow

# Each parameter switches on something that the solution at zero does not need a mesh for.
SWITCHED_OFF = jg.IAE.second_kind(
    kernel=lambda t, s, p: -1 + p[1] * cos(90 * (t - s)),
    rhs=lambda t, p: 1 + p[0] * sin(80 * t),
    interval=(0, 2),
)


@pytest.mark.quick
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_terms_that_are_switched_off(mode):
    slopes = jax.jit(mode(lambda p: jg.solve(SWITCHED_OFF, p)(1.3)))
    # The second has the transform s² / ((s² + 90²) (s + 1)² ).
    root = 90j
    wave = (root * np.exp(1.3 * root) / (root + 1) ** 2).real
    decay = np.exp(-1.3) * (1.3 / 8101 - 2 * 8100 / 8101**2)
    for start in (0.0, 1e-12):
        np.testing.assert_allclose(
            slopes(np.full(2, start)), [-0.33681227379, wave + decay], rtol=1e-6
        )


def test_a_solution_that_is_switched_off_in_a_family():
    problem = jg.IAE.second_kind(
        kernel=lambda t, s: 1600 * (s - t), rhs=lambda t, p: p, interval=(0, 1)
    )

    def total(p):
        return jg.solve_batch(problem, p, max_elements=30)(0.9).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(np.zeros(6)), np.cos(36), rtol=1e-6)


def test_the_far_tail_of_a_pulse_is_no_jump_beside_a_rate_of_zero():
    def rate(t, y, p):
        return (p[0] + p[1] * 500 / jnp.cosh(jnp.clip(1000 * (t - p[2]), -40, 40)) ** 2) * y

    problem = jg.IAE.caputo(order=1, rate=rate, y0=1, interval=(0, 1))
    slopes = jax.jit(jax.grad(lambda p: jg.solve(problem, p)(1.0)))
    for place in (0.27, 0.5, 0.83):
        expected = np.exp(0.3) * np.array([1, 1, 0])
        np.testing.assert_allclose(slopes(jnp.array([0, 0.3, place])), expected, atol=1e-6)


def test_a_jump_that_moves_has_a_derivative_only_if_it_is_declared():
    problem = jg.IAE.second_kind(
        kernel=lambda t, s, m: jnp.where(s < m, -2.0, 1.0), rhs=1, interval=(0, 1)
    )

    def end(m, declared):
        return jg.solve(problem, m, breakpoints=[m] if declared else None)(1.0)

    value, slope = jax.jit(jax.value_and_grad(end), static_argnums=1)(0.548, False)
    assert value == pytest.approx(np.exp(1 - 3 * 0.548), rel=1e-8) and np.isnan(slope)
    assert jax.jit(jax.grad(end), static_argnums=1)(0.548, True) == pytest.approx(
        -3 * float(value), rel=1e-7
    )


def test_a_long_history_in_reverse():
    def end(p):
        problem = jg.IAE.second_kind(
            kernel=lambda t, s: p * p * (s - t) * exp((s * s - t * t) / 1e4),
            rhs=lambda t: exp(-t * t / 1e4),
            interval=(0, 100),
        )
        return jg.solve(problem)(100.0)

    assert jax.jit(jax.grad(end))(3.0) == pytest.approx(-100 * np.sin(300) / np.e, rel=1e-7)


def test_a_kink_is_resolved_when_the_effects_of_two_parameters_on_it_cancel():
    """Whatever direction the probe has, some `weight` makes the start move as the level does."""
    problem = jg.IAE.caputo(
        order=1,
        rate=lambda t, y, p: 1 + 3 * jnp.maximum(y - p["level"], 0),
        y0=lambda p: p["weight"] * p["start"],
        interval=(0, 1),
    )
    t = np.linspace(0, 1, 50)

    @jax.jit
    def by_level(weight, level, rtol):
        def values(start, level):
            args = {"start": start, "level": level, "weight": weight}
            return jg.solve(problem, args, rtol=rtol, ts=t).ys

        return jax.jvp(values, (0.0, level), (0.0, 1.0))[1]

    for level, rtol in [(0.61, 1e-5), (0.37, 1e-9)]:
        exact = 1 - np.exp(3 * np.maximum(t - level, 0))
        slopes = np.array([by_level(x, level, rtol) for x in np.geomspace(1 / 3, 3, 400)])
        assert np.abs(slopes - exact).max() <= 100 * rtol * np.abs(exact).max()


def test_the_interval_does_not_matter_across_a_narrow_peak_in_the_kernel():
    def kernel(t, s, place):
        return 1.2 + exp(-(((s - place) / 4.5e-4) ** 2) / 2)

    @jax.jit
    def by_length(place, rtol):
        def values(length):
            problem = jg.IAE.second_kind(kernel=kernel, rhs=1, interval=(0, length))
            return jg.solve(problem, place, rtol=rtol)(jnp.linspace(0, 0.499, 500))

        return jax.jvp(values, (0.5,), (1.0,))[1]

    for place, rtol in zip(np.linspace(0.3, 0.49, 30), np.geomspace(1e-8, 1e-6, 30), strict=True):
        assert np.abs(by_length(place, rtol)).max() < 20 * rtol
