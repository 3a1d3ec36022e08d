"""Under a trace, values and derivatives go through the same rounds as an eager call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_galerkin as jg
from jax_galerkin._families import member

pytestmark = pytest.mark.slow

OSCILLATOR = jg.IAE.second_kind(
    kernel=lambda t, s, p: p["w"] ** 2 * (s - t), rhs=lambda t, p: p["size"], interval=(0, 1)
)
TS = np.array([0.3, 0.7, 1.0])
# One element serves the first group, and a shared mesh each of the next two. The fastest member's
# mesh is too long to be shared or kept.
W = np.concatenate([np.linspace(0.5, 2, 120), np.linspace(28, 30, 60), np.linspace(150, 160, 20)])
W = np.random.default_rng(0).permutation(np.append(W, [700, np.nan]))
SOUND = np.isfinite(W)


def loss(values):
    def total(w, size, ts):
        ys, ok = values(w, size, ts)
        return jnp.sum(jnp.where(ok[:, None], ys, 0) * np.array([1, 2, 3])[None]), (ys, ok)

    return total


def exact(w, size, ts):
    sound = jnp.isfinite(w)
    return size * jnp.cos(jnp.outer(jnp.where(sound, w, 0), ts)), sound


def batch(w, size, ts, **options):
    sol = jg.solve_batch(OSCILLATOR, {"w": w, "size": size}, ts=ts, **options)
    return sol.ys, sol.ok


def mapped(w, size, ts, **options):
    sol = jax.vmap(lambda w: jg.solve(OSCILLATOR, {"w": w, "size": size}, **options))(w)
    return sol(ts), sol.ok


def check_gradient(values, w):
    def gradient(values):
        return jax.jit(jax.grad(loss(values), (0, 1, 2), has_aux=True))(w, 2.0, TS)

    (slopes, (ys, ok)), (expected, (exact_ys, sound)) = gradient(values), gradient(exact)
    np.testing.assert_array_equal(ok, sound)
    np.testing.assert_allclose(ys[ok], exact_ys[ok], atol=2e-8)
    assert np.isnan(ys[~ok]).all()
    np.testing.assert_allclose(slopes[0], expected[0], atol=1e-6)
    np.testing.assert_allclose(slopes[1], expected[1], atol=1e-6)
    np.testing.assert_allclose(slopes[2], expected[2], rtol=1e-5)


def test_a_gradient_through_every_kind_of_round():
    check_gradient(batch, W)


def test_vmap_over_solve_shares_meshes_and_has_the_same_gradient():
    check_gradient(mapped, W[(W > 20) | ~SOUND])
    solve = jax.vmap(lambda w: jg.solve(OSCILLATOR, {"w": w, "size": 1}, max_elements=32).mesh)
    meshes = jax.jit(solve)(np.linspace(28, 30, 30))
    assert len(np.unique(meshes, axis=0)) <= 4  # those of the pilots, and one more


def test_vmap_over_a_gradient_whose_weights_all_members_share():
    kernel = jg.Convolution(lambda lag, w: -(w**2) * lag)
    problem, w = jg.IAE.second_kind(kernel=kernel, rhs=1, interval=(0, 1)), np.linspace(28, 30, 40)
    slopes = jax.jit(jax.vmap(jax.grad(lambda w: jg.solve(problem, w, ts=TS).ys.sum())))(w)
    np.testing.assert_allclose(slopes, -np.sin(np.outer(w, TS)) @ TS, atol=1e-6)


def test_a_family_that_is_too_large_to_keep_is_solved_again_in_slabs(monkeypatch):
    monkeypatch.setattr(member, "spare_bytes", lambda: 5000)
    check_gradient(lambda *x: batch(*x, n=16), np.append(np.linspace(0.5, 2, 49), np.nan))


def test_a_second_derivative_on_a_shared_mesh():
    w = np.linspace(18, 20, 16)

    def curvature(values):
        return jax.jit(jax.hessian(lambda x: loss(values)(x[0] * w, x[1], TS)[0]))(np.ones(2))

    ours = curvature(lambda *x: batch(*x, max_elements=16))
    np.testing.assert_allclose(ours, curvature(exact), rtol=1e-7, atol=1e-6)


def test_a_shared_mesh_resolves_a_derivative_that_only_one_node_shows():
    """y = exp(rate t), plus a slight ramp from just before the end."""

    def rhs(t, p):
        late = jnp.maximum(t - p["place"], 0)
        return 1 + p["height"] * (late - p["rate"] * late**2 / 2)

    problem = jg.IAE.second_kind(kernel=lambda t, s, p: p["rate"], rhs=rhs, interval=(0, 1))
    heights = np.append(np.zeros(180), np.geomspace(1e-7, 1e-4, 20))

    def total(p):
        return jg.solve_batch(problem, p | {"height": heights}, ts=1.0).ys.sum()

    slopes = jax.jit(jax.grad(total))({"place": np.full(200, 1 - 2e-5), "rate": np.full(200, 0.1)})
    np.testing.assert_allclose(slopes["place"], -heights, rtol=0, atol=100 * 1e-8)


def test_members_whose_intervals_differ_are_solved_apart():
    def end_value(end):
        return jg.solve(jg.IAE.second_kind(kernel=-1, rhs=1, interval=(0, end)), ts=end).ys

    ends = np.linspace(1, 9, 20)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(end_value)))(ends)
    np.testing.assert_allclose([values, -slopes], [np.exp(-ends)] * 2, atol=1e-8)


@pytest.mark.parametrize("members", [10**4, 10**6])
def test_a_gradient_keeps_little_for_each_member(members):
    total = loss(batch)
    traced = jax.make_jaxpr(lambda w: jax.vjp(lambda w: total(w, 1.0, TS)[0], w)[1])
    kept = traced(jax.ShapeDtypeStruct((members,), float)).out_avals
    assert sum(x.size * x.dtype.itemsize for x in kept) < 2**29
