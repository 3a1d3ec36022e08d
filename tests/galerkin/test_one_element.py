import numpy as np
import pytest
from problems import SMOOTH, Merged, assert_honest, error_and_scale, on, relative_error

import jax_galerkin as jg

pytestmark = pytest.mark.filterwarnings("ignore:The solution may have no correct digit")

SCALARS = Merged({name: SMOOTH[name] for name in ("creep", "shifted_start")})
SYSTEMS = Merged(
    {name: case for name, case in SMOOTH.items() if name not in SCALARS.cases}
    | {"stretched": on(SMOOTH["shiri"], (0.0, 4.0))}
)


def solve(name, **options):
    return (SCALARS if name in SCALARS.cases else SYSTEMS).solve(name, **options)


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_problems_reach_1e_11(name):
    assert relative_error(solve(name, n=36), SMOOTH[name].exact) < 1e-11


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("method", [None, "direct"])
@pytest.mark.parametrize("n", [5, 36])
def test_estimate_is_honest(name, method, n):
    assert_honest(solve(name, n=n, method=method), SMOOTH[name].exact)


@pytest.mark.parametrize("method", [None, "direct"])
@pytest.mark.parametrize("n", [5, 36])
def test_amplified_rounding_is_in_the_estimate(method, n):
    sol = solve("stretched", n=n, method=method)
    assert np.all(error_and_scale(sol, SMOOTH["shiri"].exact)[0] <= 10 * sol.error)


def test_no_correct_digit_is_a_warning_not_a_failure():
    with pytest.warns(RuntimeWarning, match="no correct digit"):
        assert solve("brenan", n=5).ok


def test_large_n_keeps_its_digits():
    problem, exact = SMOOTH["creep"]
    assert relative_error(jg.solve(problem, n=128), exact) < 1e-13


def test_semi_explicit_blocks_give_x_then_y():
    # x = (1, t) and y = t.
    problem = jg.IAE.semi_explicit(
        k11=[[0, 0], [1, 0]],
        k12=[2, 0],
        k21=[0, 1],
        k22=lambda t, s: 1 + t - s,
        f1=lambda t: [1 - t**2, 0],
        f2=lambda t: -(t**2) - t**3 / 6,
        interval=(0, 2),
    )
    sol = jg.solve(problem, n=4, estimate=False)
    np.testing.assert_allclose(sol(1.5), [1, 1.5, 1.5], rtol=1e-13)
    assert sol.ok and np.isnan(sol.error).all()


def test_functions_may_return_plain_numbers():
    problem = jg.IAE(A=lambda t: 2, kernel=lambda t, s: 2.0, rhs=lambda t: 2j, interval=(0, 1))
    np.testing.assert_allclose(jg.solve(problem, n=12, estimate=False)(1), 1j / np.e, rtol=1e-13)
