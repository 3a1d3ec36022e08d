import jax.numpy as jnp
import pytest

from jax_galerkin._backend.holomorphy import is_holomorphic


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t, y: (0.4 * y) ** 2 / 2 + t * jnp.exp(y) - jnp.abs(t), True),
        (lambda t, y: 1.5 - y + (y - t) / t + jnp.ones(2) * y, True),
        (lambda t, y: jnp.abs(y) * y, False),
        (lambda t, y: y.conj(), False),
        (lambda t, y: 2 * y.real + 3j * y.imag, False),
        (lambda t, y: jnp.where(y.real > 0, y, 0), False),
    ],
)
def test_only_taking_the_argument_apart_counts(function, expected):
    assert is_holomorphic(function, jnp.array(0.3), jnp.array(1j)) == expected
