import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import cos, exp, pi, sin
from problems import SHARP_LAYERS, SMOOTH, X_ONLY, Merged, assert_meets, case, error_and_scale, on

import jax_galerkin as jg

pytestmark = pytest.mark.slow


def step(t):
    return jnp.where(t < 0.3, 0.0, 1.0)


def pole(t):
    return (jnp.abs(t - 0.3) + 1e-300) ** -0.4


def pulse(t):
    return exp(-(((t - 0.61) / 0.002) ** 2))


SCALARS = Merged(
    {
        "creep": SMOOTH["creep"],
        "shifted_start": SMOOTH["shifted_start"],
        "growth": case(1, -1, 1, exp, (0.0, 46.1)),
        "stiff": case(1, 1e6, 1, lambda t: exp(-1e6 * t)),
        "late_start": case(
            0,
            lambda t, s: exp(s - t) + 1,
            lambda t: t - 1e6,
            lambda t: 1 - exp((1e6 - t) / 2) / 2,
            (1e6, 1e6 + 5),
        ),
        "pulse": case(1, 0, lambda t: 1 + pulse(t), lambda t: 1 + pulse(t)),
        "overflow": case(1, -1, 1, exp, (0.0, 800.0)),
        "endless": case(1, 0, lambda t: sin(1e5 * t), lambda t: sin(1e5 * t), (0.0, 1.0)),
        "pole": case(1, 0, pole, pole),
        "jump": case(1, 1, lambda t: 1 + step(t), lambda t: exp(-t) + step(t) * exp(0.3 - t)),
    }
)
SYSTEMS = Merged(
    {name: each for name, each in SMOOTH.items() if name not in SCALARS.cases}
    | {
        "long_brenan": on(SMOOTH["brenan"], (0.0, 100.0)),
        "kink": case(
            X_ONLY,
            [[0, 1], [1, 1]],
            lambda t: [abs(t - 0.37) + sin(t), sin(t) + ((t - 0.37) * abs(t - 0.37) + 0.37**2) / 2],
            lambda t: [abs(t - 0.37), cos(t)],
        ),
        "sharp_layers": SHARP_LAYERS,
        "stretched": on(SMOOTH["shiri"], (0.0, 4.0)),
        "zero_component": case(
            X_ONLY, [[1, 1], [1, 2]], lambda t: [1, 1 - exp(-t)], lambda t: [exp(-t), 0.0]
        ),
    }
)
TOLERANCES = [1e-4, 1e-6, 1e-8, 1e-10]
ROUGH = ["long_brenan", "kink", "growth", "stiff", "late_start", "pulse"]


def good_until(message):
    return float(re.search(r"good up to t = (\S+)\.\s", message)[1])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "rtol"),
    [(name, rtol) for name in [*SMOOTH, *ROUGH] for rtol in TOLERANCES]
    + [("sharp_layers", 1e-4), ("sharp_layers", 1e-8)],
)
def test_tolerance_is_met(name, rtol):
    group = SCALARS if name in SCALARS.cases else SYSTEMS
    assert_meets(group.solve(name, rtol=rtol), group.cases[name].exact, rtol)


@pytest.mark.parametrize("rtol", [1e-4, 1e-10])
def test_three_hundred_oscillations(rtol):
    problem = jg.IAE.second_kind(kernel=600j * pi, rhs=1, interval=(0, 1))
    assert_meets(jg.solve(problem, rtol=rtol), lambda t: exp(600j * pi * t), rtol)


def test_a_zero_component_needs_no_atol():
    sol = SYSTEMS.solve("zero_component", rtol=1e-8)
    assert np.all(error_and_scale(sol, SYSTEMS.cases["zero_component"].exact)[0] < 1e-12)


def test_amplified_rounding_is_refused_and_the_good_part_is_good():
    with pytest.raises(jg.SolveError, match="rounding") as caught:
        SYSTEMS.solve("stretched", rtol=1e-8)
    assert caught.value.status == jg.Status.ROUNDING
    assert 2 < good_until(str(caught.value)) < 3


@pytest.mark.parametrize(
    ("name", "status", "reach"),
    [
        ("overflow", jg.Status.OVERFLOW, (690, 710)),
        ("endless", jg.Status.MAX_ELEMENTS, (0.001, 0.1)),
        ("pole", jg.Status.ROUGH_DATA, (0.299, 0.3)),
    ],
)
def test_each_end_has_its_cause_and_its_reach(name, status, reach):
    sol = SCALARS.solve(name, max_elements=150, throw=False)
    assert sol.status == status
    assert reach[0] <= good_until(sol.message) <= reach[1]
    t = 0.999 * good_until(sol.message)
    np.testing.assert_allclose(sol(t), SCALARS.cases[name].exact(t), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("method", ["indirect", "direct"])
def test_declared_jump_with_a_chosen_n(method):
    problem, exact = SCALARS.cases["jump"]
    for rtol in TOLERANCES:
        sol = jg.solve(problem, method=method, n=6, rtol=rtol, breakpoints=[0.3])
        assert_meets(sol, exact, rtol)
        assert 0.3 in np.asarray(sol.mesh) and sol.coefficients.shape[1] == 6


def test_atol_alone_sets_the_error():
    problem, exact = on(SMOOTH["shifted_start"], (-1.0, 30.0))
    loose, tight = (jg.solve(problem, n=5, rtol=0, atol=atol) for atol in (1e-3, 1e-9))
    assert 1e-8 < error_and_scale(loose, exact)[0] < 1e-3
    assert error_and_scale(tight, exact)[0] < 1e-9
