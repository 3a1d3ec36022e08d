"""Large systems against the exact solutions that their eigenvectors give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grid_problems import in_modes, laplacian, modes, places, relaxation
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jax_galerkin as jg

SIZE, T = 64, np.linspace(0, 1, 21)
VECTORS, VALUES = modes(SIZE, (1, 2, 5))
VECTORS *= np.array([[1], [0.3], [0.05]])
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The same code")]


def assert_right(sol, exact, rtol=1e-8, floor=1e-15):
    error = np.abs(sol(T.astype(sol.error.dtype)) - exact).max(axis=0)
    assert np.all(error <= rtol * np.abs(exact).max(axis=0) + floor)
    assert np.all(error <= 10 * sol.error + floor)


def diffusion(order, y0, factor=1.0):
    return jg.IAE.caputo(
        order=order, rate=lambda t, u: factor * laplacian(u), y0=y0, interval=(0, 1)
    )


@pytest.mark.parametrize("order", [0.5, 1, 1.5, 1.95])
def test_any_order(order):
    sol = jg.solve(diffusion(order, VECTORS.sum(axis=0)))
    assert_right(sol, relaxation(order, VALUES, T) @ VECTORS)


@pytest.mark.parametrize(("order", "factor"), [(0.5, 1.0), (1, 1.0), (1, 1e-4)])
def test_values_far_ahead_of_a_front_need_no_digits(order, factor):
    box = 1.0 * (np.abs(places(SIZE) - 0.2) < 0.1)
    sol, (vectors, values) = jg.solve(diffusion(order, box, factor)), modes(SIZE)
    assert_right(sol, relaxation(order, factor * values, T) * in_modes(box) @ vectors, floor=1e-13)
    assert len(sol.mesh) < 70


def test_an_eager_solve_takes_more_room_if_it_needs_it():
    vector, value = modes(SIZE, (1,))
    sol = jg.solve(diffusion(1, (1 + 0j) * vector[0], 160j))
    assert len(sol.mesh) > 130
    assert_right(sol, relaxation(1, 160j * value, T) @ vector)


def test_a_fractional_schroedinger_equation():
    sol = jg.solve(diffusion(0.5, (1 + 0j) * VECTORS.sum(axis=0), 1j), max_elements=128)
    assert_right(sol, relaxation(0.5, 1j * VALUES, T) @ VECTORS)


def test_float32():
    vector, value = modes(200, (1,))
    sol = jg.solve(diffusion(0.5, vector[0].astype(np.float32)))
    assert sol.error.dtype == np.float32
    assert_right(sol, relaxation(0.5, value, T) @ vector, rtol=1e-4)


def test_mixed_orders_in_units_far_apart():
    def rate(t, y):
        return jnp.concatenate([laplacian(y[:SIZE]), 30 * laplacian(y[SIZE:])])

    u = VECTORS.sum(axis=0)
    problem = jg.IAE.caputo(
        order=np.repeat([1, 0.5], SIZE), rate=rate, y0=np.append(u, 1e-30 * u), interval=(0, 1)
    )
    parts = relaxation(1, VALUES, T) @ VECTORS, 1e-30 * relaxation(0.5, 30 * VALUES, T) @ VECTORS
    assert_right(jg.solve(problem), np.hstack(parts), floor=0)


def test_a_plane_wave_of_the_nonlinear_schroedinger_equation_on_a_ring():
    wave = np.exp(2j * np.pi * np.arange(SIZE) / SIZE)

    def rate(t, u):
        return 1j * (900 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) - jnp.abs(u) ** 2 * u)

    frequency = 3600 * np.sin(np.pi / SIZE) ** 2 + 1
    sol = jg.solve(jg.IAE.caputo(order=1, rate=rate, y0=wave, interval=(0, 1)))
    assert_right(sol, np.exp(-1j * frequency * T[:, None]) * wave)


@pytest.mark.quick
def test_a_square():
    vectors, values = modes(12, (1, 2))

    def rate(t, u):
        u = u.reshape(12, 12)
        return (laplacian(u) + laplacian(u.T).T).ravel()

    y0 = np.outer(*vectors).ravel()
    sol = jg.solve(jg.IAE.caputo(order=0.5, rate=rate, y0=y0, interval=(0, 1)), rtol=1e-6)
    assert_right(sol, relaxation(0.5, values.sum(), T) * y0, rtol=1e-6)


def test_a_dense_jacobian_with_a_scalar_kernel():
    random = np.random.default_rng(0)
    vectors, values = np.linalg.qr(random.normal(size=(40, 40)))[0], -np.logspace(-1, 4, 40)
    matrix, start = vectors * values @ vectors.T, random.normal(size=40)
    problem = jg.IAE.second_kind(
        kernel=jg.WeaklySingular(np.pi**-0.5, 0.5),
        nonlinearity=lambda s, u: matrix @ u,
        rhs=start,
        interval=(0, 1),
    )
    assert_right(jg.solve(problem), relaxation(0.5, values, T) * (start @ vectors) @ vectors.T)


def test_waves_in_a_viscoelastic_string():
    problem = jg.IAE.with_memory(
        rate=lambda t, u, m: m,
        kernel=lambda t, s: jnp.exp(-2 * (t - s)),
        nonlinearity=lambda s, u: laplacian(u),
        y0=VECTORS.sum(axis=0),
        interval=(0, 1),
    )
    shares = [[expm(t * np.array([[0, 1], [value, -2]]))[0, 0] for value in VALUES] for t in T]
    assert_right(jg.solve(problem), np.array(shares) @ VECTORS)


def test_a_front_with_a_few_memories_beside_an_independent_solver():
    """Fisher's equation, with two fading memories of the mean."""
    decays, y0 = np.array([1.0, 5.0]), np.exp(-((places(SIZE) / 0.1) ** 2))

    def rate(t, u, m):
        return 0.01 * laplacian(u) + 20 * u * (1 - u - m[0] + m[1])

    def as_ode(t, z):
        u, m = z[:SIZE], z[SIZE:]
        return np.append(rate(t, u, m), u.mean() - decays * m)

    problem = jg.IAE.with_memory(
        rate=rate,
        kernel=lambda t, s: jnp.exp(-decays * (t - s)),
        nonlinearity=lambda s, u: u.mean(),
        y0=y0,
        interval=(0, 1),
    )
    reference = solve_ivp(
        as_ode, (0, 1), np.append(y0, [0, 0]), "DOP853", T, rtol=1e-13, atol=1e-40
    )
    assert_right(jg.solve(problem), reference.y[:SIZE].T, floor=1e-12)


def test_a_blow_up_is_reported_with_its_time():
    problem = jg.IAE.caputo(
        order=1, rate=lambda t, u: u * u, y0=np.linspace(0.5, 2, 20), interval=(0, 1)
    )
    with pytest.raises(jg.SolveError, match=r"t = 0\.5") as caught:
        jg.solve(problem, max_elements=200)
    assert caught.value.status == jg.Status.BLOW_UP


def test_a_family_under_grad_has_exact_derivatives_and_spares_its_sound_members():
    vector, value = modes(20, (1,))
    problem = jg.IAE.caputo(
        order=0.5, rate=lambda t, u, c: c * laplacian(u), y0=vector[0], interval=(0, 1)
    )

    def middle(c):
        sol = jg.solve_batch(problem, c, ts=1.0, max_elements=64)
        return jnp.where(sol.ok, sol.ys[:, 10], 0).sum(), sol.ok

    c = np.array([0.5, np.nan, 2.0])
    slopes, ok = jax.jit(jax.grad(middle, has_aux=True))(c)
    z = value * c[[0, 2]]
    exact = value * (2 * z * relaxation(0.5, z, [1])[0] + 2 / np.sqrt(np.pi)) * vector[0, 10]
    assert ok.tolist() == [True, False, True]
    np.testing.assert_allclose(slopes[::2], exact, rtol=1e-6)


def test_both_derivatives_agree_with_those_of_the_whole_matrix():
    """Advection makes the Jacobian unsymmetric, and the orders are mixed."""
    size = 14

    def loss(p, whole):
        def rate(t, u):
            return 0.1 * laplacian(u) + p[0] * (jnp.roll(u, 1) - u) - u**3

        orders = jnp.where(np.arange(size) % 2, p[1], 1.2)
        # A constraint on one more unknown keeps the equation from counting as large.
        extra = {"constraint": lambda t, y: y[size] - 1} if whole else {}
        problem = jg.IAE.caputo(
            order=orders,
            rate=lambda t, y: rate(t, y[:size]),
            y0=p[2] * np.ones(size + whole),
            interval=(0, 1),
            **extra,
        )
        values = jg.solve(problem, n=5, mesh=[0, 0.01, 0.2, 1], estimate=False)(1.0)
        return values[:size] @ np.arange(size)

    p, direction = jnp.array([3.0, 0.6, 1.5]), jnp.array([1.0, -0.5, 0.3])
    gradient = jax.grad(loss)(p, False)
    np.testing.assert_allclose(gradient, jax.grad(loss)(p, True), rtol=1e-10)
    forward = jax.jvp(lambda p: loss(p, False), (p,), (direction,))[1]
    np.testing.assert_allclose(forward, gradient @ direction, rtol=1e-10)
