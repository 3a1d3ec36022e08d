"""What is found out about a large system before it is solved, and what that saves."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grid_problems import laplacian

import jax_galerkin as jg
from jax_galerkin._backend.tracing import standard_arithmetic
from jax_galerkin._equation.band import Band
from jax_galerkin._linear.banded import Banded
from jax_galerkin._linear.krylov import gmres
from jax_galerkin._running.job import read_problem

SIZE = 400
TRIDIAGONAL = np.eye(SIZE, k=1) - 2 * np.eye(SIZE) + np.eye(SIZE, k=-1)
SHUFFLED = np.random.default_rng(0).permutation(SIZE)
pytestmark = pytest.mark.filterwarnings("ignore:The same code")


def on_grid(rate, size=SIZE, **more):
    return jg.IAE.caputo(order=0.5, rate=rate, y0=np.ones(size), interval=(0, 1), **more)


def square(t, u):
    u = u.reshape(20, 20)
    return (laplacian(u) + laplacian(u.T).T).ravel()


def two_species(t, y):
    u, v = y.reshape(2, -1)
    return jnp.concatenate([laplacian(u) - u * v, laplacian(v) + u * v])


@pytest.mark.parametrize(
    ("rate", "width"),
    [
        (lambda t, u: -u, 0),
        (lambda t, u: laplacian(u), 1),
        (lambda t, u: TRIDIAGONAL @ u, 1),
        (lambda t, u: TRIDIAGONAL[SHUFFLED][:, SHUFFLED] @ u, 1),
        (lambda t, u: laplacian(u) - u.mean(), 1),
        (lambda t, u: jnp.roll(u, 1) - u, 2),
        (two_species, 2),
        (lambda t, u: jnp.concatenate([laplacian(u[:200]) - u[200:], u[:200]]), 2),
        (lambda t, u: jnp.pad(u[127:], (0, 127)) - u, 1),
        (square, 20),
        (lambda t, u: jnp.cumsum(u), None),
    ],
)
def test_the_band_is_found(rate, width):
    assert read_problem(on_grid(rate), None)[0].band.width == width


def test_the_band_does_not_depend_on_a_parameter_that_is_zero_or_traced():
    problem, widths = on_grid(lambda t, u, c: c * laplacian(u)), []

    def look(c):
        widths.append(read_problem(problem, c)[0].band.width)

    look(0.0)
    jax.jit(look)(1.0)
    assert widths == [1, 1]


@pytest.fixture(params=["as on a CPU", "as on an accelerator"])
def either_platform(request, monkeypatch):
    def chosen(*arguments, cpu, default):
        return (cpu if "CPU" in request.param else default)(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", chosen)


@pytest.mark.parametrize(("width", "size"), [(0, 50), (1, 16), (1, 70), (20, 150), (None, 50)])
def test_the_factors_of_a_band_solve_with_it_and_with_its_transpose(width, size, either_platform):
    random = np.random.default_rng(1)
    inside = np.abs(np.arange(size) - np.arange(size)[:, None]) <= (
        size if width is None else width
    )
    matrix, b = inside * random.normal(size=(size, size)), random.normal(size=(size, 3))
    band, shifted = Band(None, None, width), np.eye(size) + 0.05 * matrix

    @jax.jit
    @standard_arithmetic()
    def solved(b):
        rows = Banded.of(band, lambda x: matrix @ x, size, b.dtype)
        factors = rows.factor_shifted(band.in_blocks(jnp.full((size, 1), 0.05)))[0]
        both = factors, factors.transposed()
        return [band.from_blocks(x.solve(band.in_blocks(b)), size) for x in both]

    expected = np.linalg.solve(shifted, b), np.linalg.solve(shifted.T, b)
    np.testing.assert_allclose(solved(b), expected, atol=1e-12)


@pytest.mark.parametrize("shift", [0, 30, 5000])
def test_the_pivots_of_a_stiff_band_count_its_negative_eigenvalues(shift, either_platform):
    """Here, unlike above, the far end of the chain still feels its start."""
    size, band = 200, Band(None, None, 1)
    matrix = -np.asarray(laplacian(jnp.eye(size))) - shift * np.eye(size)

    @jax.jit
    @standard_arithmetic()
    def solved(b):
        rows = Banded.of(band, lambda x: matrix @ x, size, b.dtype)
        factors, pivots = rows.factor_shifted(band.in_blocks(jnp.ones_like(b)))
        return band.from_blocks(factors.solve(band.in_blocks(b)), size), jnp.sum(pivots < 0)

    (x, negative), shifted = solved(np.ones((size, 1))), np.eye(size) + matrix
    np.testing.assert_allclose(shifted @ x, 1, atol=1e-9)
    assert negative == np.sum(np.linalg.eigvalsh(shifted) < 0)


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
def test_gmres_reaches_rounding_or_gives_nan(phase, either_platform):
    matrix = np.eye(100) + phase * np.random.default_rng(2).normal(size=(100, 100)) / 20

    def solved(matrix):
        ones = jnp.ones(100, matrix.dtype)
        return gmres(lambda x: matrix @ x, lambda x: x, ones, jnp.ones_like, 1e-16)

    # The members of a batch finish after different numbers of steps.
    singular = matrix * (np.arange(100) > 0)[:, None]
    x, at_once, lost = jax.jit(jax.vmap(solved))(np.stack([matrix, 2 * np.eye(100), singular]))
    np.testing.assert_allclose([matrix @ x, 2 * at_once], 1, atol=1e-13)
    assert np.isnan(lost).all()


def test_on_an_accelerator_gmres_has_no_qr_and_no_loop_over_its_basis():
    def solved(matrix):
        return gmres(lambda x: matrix @ x, lambda x: x, jnp.ones(100), jnp.ones_like, 1e-16)

    text = jax.export.export(jax.jit(solved), platforms=["cuda"])(np.eye(100)).mlir_module()
    assert "geqrf" not in text and text.count("stablehlo.while") == 2  # the cycles and the steps


def with_memory(size):
    return jg.IAE.with_memory(
        rate=lambda t, u, m, c: c * laplacian(u) - m,
        kernel=jg.WeaklySingular(1, 0.5) + (lambda t, s: jnp.cos(t * s)),
        nonlinearity=lambda s, u: u**3,
        y0=np.ones(size),
        interval=(0, 1),
    )


def test_no_array_of_a_solve_or_its_gradient_grows_like_the_square():
    size = 1009
    program = jax.jit(jax.grad(lambda c: jg.solve(with_memory(size), c)(1.0).sum())).lower(1.0)
    shapes = [x.split("x")[:-1] for x in set(re.findall(r"tensor<([\dx]+)", program.as_text()))]
    counts = [sum(int(length) >= size for length in shape) for shape in shapes]
    assert max(counts) == 1


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (on_grid(lambda t, u: -u, 10**6), {}, "coarser grid"),
        (on_grid(lambda t, u: jnp.cumsum(u), 6000), {}, "Jacobian of its 6000"),
        (on_grid(lambda t, u: -u), {"max_elements": 10**6}, "Lower `mesh`, `max_elements`"),
        (
            jg.IAE.first_kind(kernel=1, rhs=lambda t: t * np.ones(5000), interval=(0, 1)),
            {},
            "solve_batch",
        ),
    ],
)
def test_a_system_past_the_limits_is_refused_with_a_remedy(problem, options, words):
    with pytest.raises(ValueError, match=f"too large.*{words}"):
        jg.solve(problem, **options)
