"""A scalar kernel for a vector of unknowns is that kernel times the identity."""

import jax.numpy as jnp
import numpy as np
import pytest

import jax_galerkin as jg

T = np.linspace(0, 1, 5)[:, None]
pytestmark = pytest.mark.filterwarnings("ignore:The same code")


def cases(v):
    """A problem and its solution, for each constructor."""
    r, span = len(v), {"interval": (0, 1)}
    return {
        "second_kind": (jg.IAE.second_kind(kernel=-2, rhs=v, **span), np.exp(-2 * T) * v),
        "first_kind": (
            jg.IAE.first_kind(kernel=lambda t, s: jnp.exp(t - s), rhs=lambda t: t * v, **span),
            (1 - T) * v,
        ),
        "general": (jg.IAE(A=np.diag(v), kernel=1, rhs=v, index=0, **span), np.exp(-T / v)),
        "nonlinearity": (
            jg.IAE.second_kind(kernel=-1, nonlinearity=lambda s, y: y * y, rhs=v, **span),
            v / (1 + T * v),
        ),
        "integro_differential": (
            jg.IAE.integro_differential(B=np.zeros((r, r)), kernel=-4, rhs=0 * v, y0=v, **span),
            np.cos(2 * T) * v,
        ),
        "with_memory": (
            jg.IAE.with_memory(
                rate=lambda t, y, m: -m * v**2, kernel=1, nonlinearity=None, y0=v, **span
            ),
            np.cos(T * v) * v,
        ),
        "beside a matrix": (
            jg.IAE.with_memory(
                rate=lambda t, y, m: -m,
                kernel=jg.Convolution(3) + np.eye(r),
                nonlinearity=None,
                y0=v,
                **span,
            ),
            np.cos(2 * T) * v,
        ),
    }


@pytest.mark.parametrize(
    ("name", "size"),
    [(name, 2) for name in cases(np.ones(2))] + [("second_kind", 20), ("integro_differential", 20)],
)
def test_every_constructor_takes_one(name, size):
    problem, exact = cases(np.linspace(0.5, 1, size))[name]
    np.testing.assert_allclose(jg.solve(problem, n=16)(T[:, 0]), exact, atol=1e-10)


def test_a_large_linear_system_can_still_be_assembled():
    problem, exact = cases(np.linspace(0.5, 1, 20))["second_kind"]
    coefficients = np.linalg.solve(*jg.assemble(problem, n=12)).reshape(12, 20)
    np.testing.assert_allclose(jg.legendre(T[:, 0], 12, (0, 1)) @ coefficients, exact, atol=1e-10)


def test_it_is_refused_where_g_has_another_size():
    problem = jg.IAE.second_kind(
        kernel=1, nonlinearity=lambda s, y: y[:2], rhs=np.ones(3), interval=(0, 1)
    )
    with pytest.raises(ValueError, match=r"must have shape \(3, 2\)"):
        jg.solve(problem)
