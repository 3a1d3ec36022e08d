import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import cos, exp, sin, sqrt
from problems import SMOOTH

import jax_galerkin as jg
from jax_galerkin._running import workers

PROBLEM = jg.IAE.first_kind(
    kernel=lambda t, s, p: sqrt(p["a"]) * exp(p["w"] * (s - t)),
    rhs=lambda t, p: sin(t) + p["offset"],
    interval=(0, 2),
)
SIZE = 37
A = np.where(np.arange(SIZE) == 3, -1, np.linspace(1, 2, SIZE))
OFFSET = np.where(np.arange(SIZE) == 9, 1.0, 0)
SOUND = (A > 0) & (OFFSET == 0)
OSCILLATOR = jg.IAE.second_kind(kernel=lambda t, s, w: w * w * (s - t), rhs=1, interval=(0, 1))


def family(a=A, w=0.5):
    return {"a": a, "w": jnp.full(SIZE, w), "offset": OFFSET}


def exact(a, w, t):
    return (cos(t) + w * sin(t)) / sqrt(jnp.where(SOUND, a, 1))


@pytest.mark.parametrize("chunk_size", [5, 16])
def test_failed_members_cost_only_themselves(chunk_size):
    with pytest.warns(RuntimeWarning, match="2 of 37 members failed") as caught:
        sol = jg.solve_batch(PROBLEM, family(), n=14, chunk_size=chunk_size)
    assert len(caught) == 1
    assert all(f"1 with {cause}" in sol.message for cause in ("NONFINITE_KERNEL", "INCONSISTENT"))
    np.testing.assert_array_equal(sol.ok, SOUND)
    np.testing.assert_allclose(sol(1.0), np.where(SOUND, exact(A, 0.5, 1.0), np.nan), rtol=1e-12)
    assert sol[9].status == jg.Status.INCONSISTENT and sol[-1].ok
    assert (len(sol), len(sol[sol.ok]), sol.error.shape) == (SIZE, SIZE - 2, (SIZE,))
    with pytest.raises(IndexError):
        sol[SIZE]


@pytest.mark.parametrize(
    ("order", "options"),
    [(jax.grad, {"mesh": 2, "method": "direct", "chunk_size": 8}), (jax.hessian, {})],
)
def test_a_masked_failure_leaves_shared_derivatives_right(order, options):
    def loss(x):
        sol = jg.solve_batch(PROBLEM, family(A * x[0], x[1]), n=14, estimate=False, **options)
        return jnp.sum(jnp.where(sol.ok, sol(x[2]), 0) ** 2)

    def reference(x):
        return jnp.sum(jnp.where(SOUND, exact(A * x[0], x[1], x[2]), 0) ** 2)

    x = np.array([1.0, 0.5, 0.7])
    np.testing.assert_allclose(jax.jit(order(loss))(x), jax.jit(order(reference))(x), rtol=1e-9)


def test_each_member_has_its_own_mesh_across_slabs(monkeypatch, capsys):
    monkeypatch.setattr(workers, "_SLAB_CHUNKS", 1)
    w = np.array([1.0, 2, 3, 5, 150, 8, 40])
    sol = jg.solve_batch(OSCILLATOR, w, chunk_size=3, progress=True)
    t = np.linspace(0, 1, 500)
    np.testing.assert_allclose(sol(t), np.cos(np.outer(w, t)), atol=1e-8)
    assert len(sol[0].mesh) == 2 and len(sol[4].mesh) > 10
    assert "100%" in capsys.readouterr().err


def test_a_chunk_of_systems():
    data = SMOOTH["shiri"].problem._data.join()

    def mixed(x, angle):
        return jnp.array([[cos(angle), sin(angle)], [-sin(angle), cos(angle)]]) @ jnp.array(x)

    problem = jg.IAE(
        A=lambda t, angle: mixed(data["A"], angle),
        kernel=lambda t, s, angle: mixed(data["kernel"](t, s), angle),
        rhs=lambda t, angle: mixed(data["rhs"](t), angle),
        interval=(0, 1),
    )
    sol = jg.solve_batch(problem, np.linspace(0, np.pi, 17), n=13)
    np.testing.assert_allclose(sol(0.4), [[np.sin(0.4), np.cos(0.4)]] * 17, atol=1e-13)
    assert np.all(sol.error < 1e-12)


def test_a_chunk_in_which_some_members_need_pivoting():
    # x + ∫ y = p + t and ∫ (x + p y) = 2 p t, which every other member lists in reverse order.
    def rows(entries, args):
        return jnp.where(args[1], jnp.array(entries)[::-1], jnp.array(entries))

    problem = jg.IAE(
        A=lambda t, args: rows([[1, 0], [0, 0]], args),
        kernel=lambda t, s, args: rows([[0, 1], [1, args[0]]], args),
        rhs=lambda t, args: rows([args[0] + t, 2 * args[0] * t], args),
        interval=(0, 1),
    )

    def values(p):
        args = p, np.arange(16) % 2 == 1
        return jg.solve_batch(problem, args, n=4, method="direct", estimate=False)(0.4)

    p = np.linspace(1, 2, 16)
    y, slopes = jax.jit(lambda p: (values(p), jax.grad(lambda p: values(p).sum())(p)))(p)
    np.testing.assert_allclose(y, np.transpose([p, 0 * p + 1]), rtol=1e-13)
    np.testing.assert_allclose(slopes, 1, rtol=1e-12)


def test_new_values_reuse_the_program(compilations):
    def kernel(t, s, p):
        return -p

    def run(p, end, lead):
        problem = jg.IAE(A=lead, kernel=kernel, rhs=1.0, interval=(0, end), index=0)
        single = jg.solve(problem, p, n=12, mesh=1, rtol=p * 1e-6)
        batch = jg.solve_batch(problem, np.full(3, p), n=12, estimate=False)
        np.testing.assert_allclose([single(end), *batch(end)], np.exp(p * end / lead) / lead)
        return len(compilations)

    assert run(1.0, 1.0, 1.0) == run(0.5, 2, 3) == run(0.25, 0.5, 2.5)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_chunk_and_its_gradient_keep_the_type_of_args(dtype):
    decay = jg.IAE.second_kind(kernel=lambda t, s, p: -p, rhs=1, interval=(0, 1))
    p = (np.linspace(0.5, 1.5, 16) * (1 + 1j if dtype == np.complex64 else 1)).astype(dtype)

    def loss(p):
        return jg.solve_batch(decay, p, n=8)(1.0).real.sum()

    value, slopes = jax.jit(jax.value_and_grad(loss))(p)
    assert (value.dtype, slopes.dtype) == (np.float32, dtype)
    np.testing.assert_allclose(slopes, -np.exp(-p), rtol=1e-5)
