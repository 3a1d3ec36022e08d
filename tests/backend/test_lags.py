import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_galerkin._backend.lags import arguments_used, with_exact_lag

TIME = jax.ShapeDtypeStruct((), np.float64)
T, S, LAG = map(jnp.asarray, (2.75, 0.5, 2.25))

CONVOLUTIONS = [
    lambda t, s: jnp.exp(s - t),
    lambda t, s: 1 / (1 + t - s),
    lambda t, s: (t + 3) - (s - 2),
    lambda t, s: -s + 1 + t,
    lambda t, s: 4 - (t - 1) + s,
    lambda t, s: (t + t) - (s + s),
    lambda t, s: ((np.array([1.0, 2.0]) + t) - s).prod(),
]
OTHERS = [
    lambda t, s: 1 + t + s,
    lambda t, s: (t + t) - s,
    lambda t, s: (t + jnp.sin(s)) - s,
    lambda t, s: (1 + t - s) * t,
    lambda t, s: (t + 1) - t + s,
]


@pytest.mark.parametrize("kernel", CONVOLUTIONS + OTHERS)
def test_a_kernel_keeps_its_value_and_shows_whether_it_is_a_convolution(kernel):
    exact = with_exact_lag(kernel, TIME)
    np.testing.assert_allclose(exact(T, S, LAG), kernel(T, S), rtol=1e-15)
    uses_t, uses_s, _ = arguments_used(exact, TIME, TIME, TIME)
    assert (uses_t or uses_s) == (kernel in OTHERS)


@pytest.mark.parametrize(
    "kernel", [lambda t, s: 1 / (1e-9 + t - s), lambda t, s: 0.5 / ((t - 1e8) - (s - 1e8))]
)
def test_a_short_lag_keeps_its_digits_at_a_late_time(kernel):
    exact = with_exact_lag(kernel, TIME)
    np.testing.assert_allclose(exact(T + 1e8, T + 1e8, jnp.asarray(1e-9)), 5e8, rtol=1e-15)
