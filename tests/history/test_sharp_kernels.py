import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.numpy import cos, exp, log, sin
from problems import Merged, assert_honest, assert_meets, case

import jax_galerkin as jg

pytestmark = pytest.mark.slow


def one(t):
    return 1.0


def with_solution_one(kernel, integral):
    return case(1, lambda t, s: kernel(t - s), lambda t: 1 + integral(t), one, (0.0, 3.0), 0)


KERNELS = Merged(
    {
        "power": with_solution_one(lambda u: u**0.3, lambda t: t**1.3 / 1.3),
        "logarithm": with_solution_one(
            lambda u: u * log(u), lambda t: t**2 * (log(t + 1e-300) / 2 - 0.25)
        ),
        "layer": with_solution_one(lambda u: 1e7 * exp(-1e7 * u), lambda t: 1 - exp(-1e7 * t)),
        "waves": with_solution_one(lambda u: 200 * cos(200 * u), lambda t: sin(200 * t)),
        "kink": with_solution_one(
            lambda u: jnp.maximum(1 - u, 0), lambda t: 0.5 - jnp.maximum(1 - t, 0) ** 2 / 2
        ),
        "box": with_solution_one(lambda u: jnp.where(u < 1, 1.0, 0), lambda t: jnp.minimum(t, 1)),
    }
)


@pytest.mark.parametrize("name", ["power", "logarithm", "layer", "waves", "kink", "box"])
def test_elements_follow_the_solution_not_the_kernel(name):
    sol = KERNELS.solve(name, rtol=1e-7, max_elements=20)
    assert_meets(sol, one, 1e-7)
    assert len(sol.mesh) <= 5


def test_a_thin_layer_is_not_taken_for_a_jump():
    problem = jg.IAE.first_kind(
        kernel=lambda t, s: 1 + exp((s - t) * 1e5),
        rhs=lambda t: t + 1e-5 * (1 - exp(-1e5 * t)),
        interval=(0, 1),
    )
    with pytest.warns(RuntimeWarning, match="no correct digit"):
        assert_honest(jg.solve(problem, n=10), one)


def test_a_kernel_with_more_jumps_than_can_be_followed_names_the_remedy():
    def comb(lag):
        return jnp.where(sin(300 * lag) > 0, 1.0, 0)

    problem = jg.IAE.second_kind(kernel=jg.Convolution(comb), rhs=1, interval=(0, 1))
    with pytest.raises(jg.SolveError, match="jumps or kinks in t - s with Window"):
        jg.solve(problem, n=6, rtol=1e-8, max_elements=200)


@pytest.mark.filterwarnings("ignore:The solution may have no correct digit")
@pytest.mark.parametrize("name", KERNELS.cases)
def test_one_element_owns_up_to_what_its_rule_misses(name):
    assert_honest(KERNELS.solve(name, n=12), one)


TIMES = 10.0 ** np.arange(-3, 6)
CREEP = jg.IAE.first_kind(
    kernel=lambda t, s, weights: 1 + weights @ exp(-(t - s) / TIMES),
    rhs=lambda t, weights: t,
    interval=(0, 1e6),
)


@pytest.mark.parametrize("drop", [1e1, 1e3, 1e5])
def test_a_modulus_that_falls_far_at_once(drop):
    """The solution is then so slow that no inner node of an element feels the one before."""
    sol = jg.solve(CREEP, drop * (TIMES == 1))
    assert_meets(sol, lambda t: 1 - drop / (1 + drop) * exp(-t / (1 + drop)), 1e-8)
    assert len(sol.mesh) < 30


def test_relaxation_times_over_eight_decades():
    sol = jg.solve(CREEP, np.ones(len(TIMES)))
    assert len(sol.mesh) < 100

    def transform(p):
        return 1 / (p * p * (1 / p + sum(1 / (p + 1 / mpmath.mpf(time)) for time in TIMES)))

    t = np.geomspace(1e-5, 1e6, 23)
    with mpmath.workdps(25):
        exact = np.array([float(mpmath.invertlaplace(transform, each)) for each in t])
    error = np.abs(sol(t) - exact).max()
    assert error <= 1e-8 * exact.max() and error <= 10 * sol.error
