"""Local control of the error, and the room that an eager call takes."""

import pickle
import re
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pytest

import jax_galerkin as jg

pytestmark = pytest.mark.slow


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


@pytest.fixture(scope="module")
def trajectory():
    """Times and values, by Taylor series in 28 digits. In float64 a reference is lost by t = 42."""
    step, values = Decimal("0.01"), [[Decimal(1)] * 3]
    for _ in range(6000):
        x, y, z = series = [[value] for value in values[-1]]
        for k in range(22):
            xy, xz = (sum(a * b for a, b in zip(x, w[::-1], strict=True)) for w in (y, z))
            rates = 10 * (y[k] - x[k]), 28 * x[k] - xz - y[k], xy - Decimal(8 / 3) * z[k]
            for terms, rate in zip(series, rates, strict=True):
                terms.append(rate * step / (k + 1))
        values.append([sum(terms) for terms in series])
    return np.arange(len(values)) / 100, np.array(values, float)


@pytest.mark.parametrize("rtol", [1e-7, 1e-9])
def test_the_estimate_follows_the_global_error_as_it_grows(rtol, trajectory):
    t, truth = trajectory

    def errors(sol, end):
        return np.abs(sol(t) - truth)[t <= end].max(axis=0)

    for length in (5, 18, 25):
        sol = jg.solve(lorenz(length), rtol=rtol, error_control="local")
        error = errors(sol, length).max()
        assert error / 2 < sol.error.max() < 100 * error and "digit" not in repr(sol)

    # A component has a digit while its error is below half of its size.
    sol = jg.solve(lorenz(60), rtol=rtol, error_control="local")
    last_digit = float(re.search(r"after t = ([\d.]+)\. ", sol.message)[1])
    assert last_digit > 25 and np.all(errors(sol, last_digit - 1) < np.abs(truth).max(axis=0) / 2)
    assert errors(sol, last_digit - 8).max() < 0.2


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
