import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import legendre
from problems import SMOOTH

import jax_galerkin as jg

INTERVAL = (-1.0, 3.0)


def test_gauss_rule_is_exact_below_degree_2n():
    nodes, weights = jg.gauss_legendre(5, INTERVAL)
    for degree in range(10):
        exact = (3.0 ** (degree + 1) - (-1.0) ** (degree + 1)) / (degree + 1)
        assert weights @ nodes**degree == pytest.approx(exact, rel=1e-14)


@pytest.mark.parametrize("n", [1, 200])
def test_basis_is_orthonormal(n):
    nodes, weights = map(np.asarray, jg.gauss_legendre(n, INTERVAL))
    basis = np.asarray(jg.legendre(nodes, n, INTERVAL))
    np.testing.assert_allclose(basis.T * weights @ basis, np.eye(n), atol=1e-12)


def test_basis_has_legendres_signs_and_keeps_the_shape_of_t():
    t = np.linspace(-1, 3, 6).reshape(2, 3)
    expected = legendre.legvander((t - 1) / 2, 3) * np.sqrt((2 * np.arange(4) + 1) / 4)
    np.testing.assert_allclose(jg.legendre(t, 4, INTERVAL), expected, atol=1e-14)


def test_projection_leaves_an_orthogonal_remainder():
    projection = jg.project(jnp.exp, n=4, interval=INTERVAL, quadrature=30)
    nodes, weights = jg.gauss_legendre(30, INTERVAL)
    remainder = weights * (projection(nodes) - jnp.exp(nodes))
    np.testing.assert_allclose(remainder @ jg.legendre(nodes, 4, INTERVAL), 0, atol=1e-13)


@pytest.mark.parametrize("points", [None, 9])
def test_assembly_is_the_double_sum_of_the_paper(points):
    n, A = 4, np.array([[1.0, 2.0], [0.0, 0.0]])

    def kernel(t, s):
        return [[t + s, t * s**5], [1 + s, 2 - t]]

    problem = jg.IAE(A=A, kernel=kernel, rhs=lambda t: [t**7, t + 1], interval=INTERVAL)
    x, w = legendre.leggauss(points or n)

    def basis(t):
        return legendre.legvander((t - 1) / 2, n - 1)[0] * np.sqrt((2 * np.arange(n) + 1) / 4)

    matrix, rhs = np.kron(np.eye(n), A), 0
    for t, outer in zip(1 + 2 * x, 2 * w, strict=True):
        rhs += outer * np.kron(basis(t), [t**7, t + 1])
        for s, inner in zip((t + 1) * (x + 1) / 2 - 1, (t + 1) * w / 2, strict=True):
            matrix += outer * inner * np.kron(np.outer(basis(t), basis(s)), kernel(t, s))
    ours = jg.assemble(problem, n=n, method="direct", quadrature=points)
    np.testing.assert_allclose(ours[0], matrix, atol=1e-11)
    np.testing.assert_allclose(ours[1], rhs, atol=1e-11)


def test_indirect_assembly_gives_the_solution():
    problem, exact = SMOOTH["moving_range"]
    coefficients = np.linalg.solve(*jg.assemble(problem, n=12)).reshape(12, 2)
    np.testing.assert_allclose(jg.legendre(0.3, 12, (0, 1)) @ coefficients, exact(0.3), rtol=1e-12)
