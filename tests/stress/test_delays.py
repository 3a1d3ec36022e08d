"""Delay equations. Those of `make stress` serve for many tests, so that few are compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from delays import DELAYS, by_steps, linear_series
from search import error_over_tolerance, search, search_derivatives

import jax_galerkin as jg

pytestmark = pytest.mark.slow

BLOOD = {"rate": 0.2, "power": 10, "delay": 17, "start": 1.2, "ripple": 0, "jump": 0}
LINEAR = {"order": 0.5, "rate": 1, "delay": 1, "jump": 0, "place": 1}


def solve(name, length, p, **options):
    p = {key: np.float64(value) for key, value in (p | {"length": length}).items()}
    return jg.solve(DELAYS[name].on(float(length)), p, **options)


@pytest.mark.quick
def test_mackey_glass():
    sol = solve("Mackey-Glass", 300, BLOOD)
    assert sol(300.0) == pytest.approx(1.152515099993, abs=1e-8) and sol([1, 2]).shape == (2,)
    assert {17, 34, 51} <= set(sol.mesh.tolist())


@pytest.mark.parametrize(
    ("rtol", "delay", "height", "width"),
    [
        # The first trial meets the spike with one node, and comes out 45 times too large.
        (8.4e-4, 0.8106984496116638, 0.47459155321121216, 0.0010031533893197775),
        (9.07e-4, 0.7933984398841858, 0.2730741500854492, 0.0008988282643258572),
        # These have elements on which the foot of the spike underflows.
        (3.43e-4, 0.6061393022537231, 0.9695241451263428, 0.0031154737807810307),
        (1.04e-3, 0.6944292783737183, 0.25441688299179077, 0.004028627183288336),
    ],
)
def test_a_spike_from_rest_comes_back_in_float32(rtol, delay, height, width):
    model, t = DELAYS["delayed spike"], np.linspace(0, 1, 1001)
    p = {"delay": delay, "height": height, "width": width, "length": 1}
    sol = jg.solve(model.on(1.0), jax.tree.map(np.float32, p), rtol=rtol)
    assert error_over_tolerance(sol(t), model.truth(t, p), rtol) <= 1


def test_a_long_run_takes_the_elements_that_it_needs():
    sol = solve("Mackey-Glass", 10_000, BLOOD | {"rate": 0.25, "delay": 15, "start": 1})
    assert sol(10_000.0) == pytest.approx(1.0808289987, abs=1e-8) and len(sol.mesh) > 1001


def test_half_a_derivative():
    assert solve("fractional delay", 3, LINEAR)(3.0) == pytest.approx(0.29333717432, abs=1e-8)


@pytest.mark.parametrize("order", [0.45, 1])
@pytest.mark.parametrize("delay", [0, 1e-12, 1e-6, 1e-3, 1, 5])
def test_any_delay_after_a_jump_takes_few_elements(order, delay):
    p, t = LINEAR | {"order": order, "delay": delay, "jump": 0.5}, np.linspace(0.01, 2.5, 100)
    sol = solve("fractional delay", 2.5, p)
    assert np.abs(sol(t) - linear_series(t, p)).max() <= 1.5e-8
    assert len(sol.mesh) < (25 if order == 1 else 120)


@pytest.mark.parametrize(
    "name", ["Mackey-Glass", "fractional delay", "two delays", "delayed spike"]
)
def test_no_false_success(name):
    statuses, false = search(
        name, "float64", 6, undeclared=[-9, -9] * (name == "two delays") or None
    )
    assert false == [] and statuses["SUCCESS"] == 6


def test_no_false_derivative_by_the_order_or_the_delay():
    statuses, false = search_derivatives("fractional delay", ("order", "delay", "jump"), 12)
    assert false == [] and statuses["SUCCESS"] >= 8


def test_gradient_by_two_delays_and_the_history_through_a_jump():
    def rate(t, y, past):
        return -past[0] - y * past[1] / 2

    def end(p):
        history = lambda t: 1 + p[2] * t  # noqa: E731
        problem = jg.IAE.delay(rate=rate, delays=p[:2], history=history, y0=0.5, interval=(0, 2.7))
        return jg.solve(problem)(2.7)

    def truth(p):
        return by_steps(rate, p[:2], lambda t: 1 + p[2:] * t, [0.5], np.array([2.7]))[0, 0]

    gradient = jax.jit(jax.grad(end))
    for p in np.array([[0.7, 1.1, 0.3], [0.6, 1.2, 0.3]]):  # the second share their edges
        slopes = [(truth(p + step) - truth(p - step)) / 2e-7 for step in 1e-7 * np.eye(3)]
        np.testing.assert_allclose(gradient(p), slopes, atol=1e-6)
    # Each of these delays carries the jump away from the one edge that they have.
    assert np.isnan(gradient(np.array([1.0, 1.0, 0.3]))).tolist() == [True, True, False]


def test_members_have_their_own_delays_and_a_bad_one_costs_no_other():
    problem = jg.IAE.delay(
        rate=lambda t, y, past: -past, delays=lambda delay: delay, history=1, interval=(0, 3)
    )
    delays, t = np.array([1.0] * 8 + [0.3, 0, 1e-7, -1, np.nan]), np.linspace(0, 3, 31)
    with pytest.warns(RuntimeWarning, match="2 with BAD_DELAY"):
        family = jg.solve_batch(problem, delays, ts=t)
    for delay, ys in zip(delays[:-2], family.ys, strict=False):
        truth = linear_series(t, LINEAR | {"order": 1, "delay": delay})
        np.testing.assert_allclose(ys, truth, atol=1e-8)


def test_complex_values_on_a_given_mesh():
    def rate(t, y, past):
        return 1j * np.exp(0.2j) * past * jnp.abs(y)

    spin = jg.IAE.delay(rate=rate, delays=0.2, history=lambda t: jnp.exp(1j * t), interval=(1, 9))
    assert abs(jg.solve(spin, mesh=8, n=12)(9.0) - np.exp(9j)) < 1e-10


def test_a_grid_with_a_delay():
    x = np.arange(1, 41) / 41
    mode, decay = np.sin(np.pi * x), (82 * np.sin(np.pi / 82)) ** 2

    def rate(t, u, past):
        return jnp.diff(jnp.pad(u, 1), 2) * 41**2 + (decay - 1) * jnp.exp(-0.3) * past

    heat = jg.IAE.delay(
        rate=rate, delays=0.3, history=lambda t: jnp.exp(-t) * mode, interval=(0, 9)
    )
    np.testing.assert_allclose(jg.solve(heat)(9.0), np.exp(-9) * mode, atol=1e-8)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"delays": -1}, ValueError, "without the minus sign"),
        ({"delays": []}, ValueError, "at least one"),
        ({"delays": [[1, 2]]}, ValueError, "flat list"),
        ({"delays": lambda t: 1 + t}, TypeError, "varies with t or with y is not supported"),
        ({"delays": lambda y: y**2}, TypeError, "varies with t or with y is not supported"),
        ({"delays": [1, lambda t, y: y]}, TypeError, "varies with t or with y is not supported"),
        ({"rate": lambda t, y, past, dpast: dpast}, TypeError, "neutral equation"),
        ({"rate": lambda t, y: y}, TypeError, r"rate\(t, y, past\)"),
        ({"rate": lambda t, y, past: past, "delays": [1, 2]}, ValueError, "`rate` has shape"),
        ({"rate": lambda t, y, past: past(t - 1)}, TypeError, "`past` is not a function"),
        ({"order": 1.5}, ValueError, "0 < order <= 1"),
        ({"history": [1, 2], "y0": [1, 2, 3]}, ValueError, "`y0` has shape"),
        ({"history": None}, TypeError, "`history` must be"),
    ],
)
def test_bad_input(change, error, words):
    sound = {"rate": lambda t, y, past: -past, "delays": 1, "history": 1, "interval": (0, 1)}
    with pytest.raises(error, match=words):
        jg.solve(jg.IAE.delay(**sound | change))
