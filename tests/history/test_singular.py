import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import cos, exp, pi, sin, sqrt
from jax.scipy.special import erfc, gamma
from problems import SINGULAR, assert_honest, assert_meets

import jax_galerkin as jg

pytestmark = pytest.mark.filterwarnings("ignore:The solution may have no correct digit")


def power_rhs(t, p):
    lead, alpha, power = p
    factor = gamma(1 - alpha) * gamma(1 + power) / gamma(2 + power - alpha)
    return lead * t**power + factor * t ** (1 + power - alpha)


# The solution is t^power: of the first kind if `lead` is 0, and of the second if it is 1.
POWERS = jg.IAE(
    A=lambda t, p: p[0],
    kernel=jg.WeaklySingular(1, lambda p: p[1]),
    rhs=power_rhs,
    interval=(0, 2),
)


@pytest.mark.parametrize("name", SINGULAR)
def test_abel_problems(name):
    problem, exact = SINGULAR[name]
    assert_meets(jg.solve(problem), exact, 1e-8)
    assert_honest(jg.solve(problem, n=12), exact)


@pytest.mark.parametrize("alpha", [0.1, 0.3, 0.5, 0.7, 0.9])
@pytest.mark.parametrize("lead", [0.0, 1.0], ids=["first kind", "second kind"])
def test_powers_of_t(lead, alpha):
    p = np.array([lead, alpha, 1 - alpha])
    assert_meets(jg.solve(POWERS, p), lambda t: t ** (1 - alpha), 1e-8)
    assert_honest(jg.solve(POWERS, p, n=8), lambda t: t ** (1 - alpha))


def test_erfc_on_an_interval_that_starts_late():
    kernel = jg.WeaklySingular(jg.Convolution(lambda lag: -1.0), 0.5)
    sol = jg.solve(jg.IAE.second_kind(kernel=kernel, rhs=1, interval=(1, 2)))
    assert_meets(sol, lambda t: exp(pi * (t - 1)) * erfc(sqrt(pi * (t - 1))), 1e-8)


def test_singular_and_bounded_blocks_mix():
    problem = jg.IAE.semi_explicit(
        k11=jg.WeaklySingular(1, 0.5),
        k12=0,
        k21=1,
        k22=1,
        f1=lambda t: sqrt(t) - pi * t / 2,
        f2=lambda t: -2 * t**1.5 / 3 - sin(t),
        interval=(0, 1),
    )
    assert_meets(jg.solve(problem), lambda t: [sqrt(t), cos(t)], 1e-8)


def test_the_indirect_method_is_refused():
    with pytest.raises(ValueError, match="WeaklySingular"):
        jg.solve(SINGULAR["abel_iae"].problem, method="indirect")


def test_integro_differential():
    problem = jg.IAE.integro_differential(B=-2, kernel=-5, rhs=1, y0=0, interval=(0, 6))
    sol = jg.solve(problem)
    assert sol(jnp.zeros(3)).shape == (3,)
    assert_meets(sol, lambda t: exp(-t) * sin(2 * t) / 2, 1e-8)


def test_integro_differential_system_with_y0_from_args():
    problem = jg.IAE.integro_differential(
        B=[[0, 1], [0, 0]],
        kernel=[[0, 0], [0, -1]],
        rhs=[0, 0],
        y0=lambda a: [0, a],
        interval=(0, 2),
    )
    sol = jg.solve(problem, 3.0, n=14, estimate=False)
    np.testing.assert_allclose(sol(2.0), [3 * np.sin(2), 3 * np.cos(2)], rtol=1e-12)
