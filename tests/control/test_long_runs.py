"""Local control of the error, and the room that an eager call takes."""

import pickle
import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jax_galerkin as jg


def lorenz_rate(t, u):
    x, y, z = u
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def lorenz(length, order=1):
    return jg.IAE.caputo(order=order, rate=lorenz_rate, y0=[1, 1, 1], interval=(0, length))


def test_fractional_chaos_stays_on_its_attractor_and_says_that_no_digit_is_left():
    sol = jg.solve(lorenz(200, 0.995), error_control="local")
    x, _, z = np.asarray(sol(np.linspace(20, 200, 20_000))).T
    assert sol.ok and np.abs(x).max() < 21 and z.min() > 0 and z.max() < 50
    assert 22 < z.mean() < 25 and 7 < x.std() < 9
    assert "no digit of the trajectory is left" in repr(pickle.loads(pickle.dumps(sol)))
    assert np.all((sol.error > 10) & (sol.error < 100))


@pytest.mark.parametrize("rtol", [1e-7, 1e-9])
def test_the_estimate_follows_the_global_error_as_it_grows(rtol):
    options = {"rtol": 3e-14, "atol": 1e-14, "max_step": 3e-3, "dense_output": True}
    truth = solve_ivp(lorenz_rate, (0, 45), [1, 1, 1], "DOP853", **options).sol
    for length in (5, 18, 25):
        sol, t = (
            jg.solve(lorenz(length), rtol=rtol, error_control="local"),
            np.linspace(0, length, 2000),
        )
        error = np.abs(sol(t) - truth(t).T).max()
        assert error / 2 < sol.error.max() < 100 * error and "digit" not in repr(sol)

    sol = jg.solve(lorenz(60), rtol=rtol, error_control="local")
    last_digit = float(re.search(r"after t = ([\d.]+)\. ", sol.message)[1])
    t = np.linspace(0, last_digit - 4, 2000)
    assert last_digit > 25 and np.abs(sol(t) - truth(t).T).max() < 2


def test_a_global_tolerance_that_fails_in_chaos_offers_local_control():
    with pytest.raises(jg.SolveError, match="error_control='local'"):
        jg.solve(lorenz(60))


def test_an_unknown_control_is_refused():
    with pytest.raises(ValueError, match="`error_control` must be 'global' or 'local'"):
        jg.solve(lorenz(1), error_control="both")


WAVE = jg.IAE.second_kind(kernel=0, rhs=lambda t, w: jnp.sin(w * t), interval=(0, 1))


def test_a_member_takes_the_room_that_it_needs():
    w = np.array([3.0, 1e4])
    family = jg.solve_batch(WAVE, w)
    np.testing.assert_allclose(family(0.987), np.sin(0.987 * w), atol=1e-8)
    assert family.mesh.shape[1] > 1001


def test_a_run_that_would_never_end_stops_with_its_cause():
    sol = jg.solve(WAVE, np.float64(1e9), rtol=1e-5, throw=False)
    assert sol.status == jg.Status.MAX_ELEMENTS and len(sol.mesh) <= 1001
    assert "it would need about 1e8 elements" in sol.message
