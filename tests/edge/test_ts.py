"""With `ts`, a solution holds its values at those times and nothing more."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jax_galerkin as jg

DECAY = jg.IAE.second_kind(kernel=lambda t, s, p: -p, rhs=1, interval=(0, 1))
TS = np.array([1.0, 0.0, 0.4])


def test_the_values_are_those_of_a_call():
    sol, whole = jg.solve(DECAY, 2.0, ts=TS), jg.solve(DECAY, 2.0)
    np.testing.assert_allclose(sol.ys, whole(TS), rtol=1e-14)
    np.testing.assert_array_equal(sol.ts, TS)
    assert sol.ok and sol.error == pytest.approx(float(whole.error), abs=1e-14)
    assert whole.ts is None and whole.ys is None
    assert "values at 3 times" in repr(sol)
    assert max(leaf.size for leaf in jax.tree.leaves(sol)) <= 4
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(sol)).ys, sol.ys)
    np.testing.assert_array_equal(sol.plot().axes[0].lines[0].get_xdata(), np.sort(TS))


@pytest.mark.parametrize(
    "use",
    [lambda x: x(0.5), lambda x: x.derivative(0.5), lambda x: x.mesh, lambda x: x.coefficients],
)
def test_what_needs_coefficients_says_so(use):
    with pytest.raises(TypeError, match=r"solved with `ts`.*sol\.ys"):
        use(jg.solve(DECAY, 2.0, ts=TS))


@pytest.mark.parametrize("ts", [1, [[0, 0.5], [1, 1.5]], pd.Series([0.25]), []])
def test_times_of_any_shape(ts):
    t = np.asarray(ts, float)
    ys = jg.solve(DECAY, 1.0, n=12, estimate=False, ts=ts).ys
    np.testing.assert_allclose(ys, np.where(t <= 1, np.exp(-t), np.nan), strict=True)


@pytest.mark.parametrize("ts", ["end", [1j], [[0], [0, 1]], [True]])
def test_bad_times(ts):
    with pytest.raises(TypeError, match="`ts` must be a real time"):
        jg.solve(DECAY, 1.0, ts=ts)
    with pytest.raises((TypeError, ValueError), match="`ts` must give real times"):
        jg.solve(DECAY, 1.0, ts=lambda _: ts)


def test_a_family_eagerly_and_under_jit():
    p = np.append(np.linspace(0.5, 1.5, 20), [np.nan, 200])
    with pytest.warns(RuntimeWarning, match="1 of 22"):
        eager = jg.solve_batch(DECAY, p, ts=TS)
    traced = jax.jit(lambda p: jg.solve_batch(DECAY, p, ts=TS))(p)
    assert jax.tree.map(jnp.shape, eager).ys == jax.tree.map(jnp.shape, traced).ys == (22, 3)
    assert jax.tree.structure(eager) == jax.tree.structure(traced)
    for sol in (eager, traced):
        np.testing.assert_allclose(sol.ys, np.exp(-np.outer(p, TS)), atol=1e-8)
        np.testing.assert_array_equal(sol[3].ts, TS)
        assert sol[20].status == jg.Status.NONFINITE_KERNEL and "21 ok" in repr(sol)
    assert "21 members" in eager.plot().axes[0].get_title()


def test_only_the_users_unknowns_are_given_and_complex_ones_are_whole():
    # |y|² is not holomorphic, so y is solved in real parts.
    problem = jg.IAE.caputo(
        order=1, rate=lambda t, y: 1j * y * jnp.abs(y) ** 2, y0=[1 + 0j, 2j], interval=(0, 0.5)
    )
    ys = jg.solve(problem, n=16, estimate=False, ts=TS / 2).ys
    np.testing.assert_allclose(ys, [1, 2j] * np.exp(np.outer(TS / 2, [1j, 4j])), atol=1e-10)
