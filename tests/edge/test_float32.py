import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import SINGULAR, SMOOTH, Merged, assert_honest, assert_meets, relative_error

import jax_galerkin as jg

pytestmark = pytest.mark.slow

SYSTEMS = Merged({name: SMOOTH[name] for name in SMOOTH if name not in ("creep", "shifted_start")})


@pytest.mark.parametrize("name", SYSTEMS.cases)
def test_systems_reach_about_1e_5(name):
    with jax.enable_x64(False):
        sol = SYSTEMS.solve(name, rtol=1e-4)
        assert sol(0.5).dtype == np.float32
        assert relative_error(sol, SMOOTH[name].exact) < 2e-5
        assert_honest(sol, SMOOTH[name].exact)


def test_singular_kernel_at_the_default_tolerance():
    problem, exact = SINGULAR["abel_second_kind"]
    with jax.enable_x64(False):
        assert_meets(jg.solve(problem), exact, 1e-4)


def test_a_tolerance_beyond_float32_names_the_switch():
    with jax.enable_x64(False), pytest.raises(jg.SolveError, match="jax_enable_x64"):
        SYSTEMS.solve("shiri", rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_type_follows_the_input_and_no_float64_is_computed(dtype):
    problem = jg.IAE.first_kind(
        kernel=lambda t, s, p: jnp.exp(p * (s - t)), rhs=lambda t, p: t, interval=(0, 1)
    )
    with jax.numpy_dtype_promotion("strict"):
        traced = jax.jit(lambda p: jg.solve(problem, p)).trace(dtype(2))
    assert traced.out_info.error.dtype == np.float32
    assert traced.out_info._coefficients.dtype == dtype
    wide = [line for line in traced.lower().as_text().splitlines() if "xf64>" in line]
    assert all("broadcast_in_dim" in line or "convert" in line for line in wide), wide[:5]
