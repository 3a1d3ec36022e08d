"""A solve works under JAX's own switches, and gives the same shapes and types however it is run."""

import gc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_galerkin as jg

DECAY = jg.IAE.second_kind(kernel=lambda t, s, p: -p, rhs=1, interval=(0, 1))
P = np.linspace(0.5, 1.5, 4)


def test_float64_that_is_switched_on_inside_jit():
    @jax.jit
    def error(p):
        with jax.enable_x64(True):
            p = p.astype(jnp.float64)
            return (jg.solve(DECAY, p, rtol=1e-10)(1.0) - jnp.exp(-p)).astype(jnp.float32)

    with jax.enable_x64(False):
        assert abs(error(jnp.float32(2))) < 1e-10


def test_float64_that_is_switched_on_around_a_family():
    rates, t = np.linspace(200, 220, 200), np.linspace(0, 0.05, 9)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            values = np.asarray(jg.solve_batch(DECAY, rates, rtol=1e-10, ts=t).ys)
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_allclose(values, np.exp(-np.outer(rates, t)), rtol=0, atol=1e-10)


def test_no_tracer_leaks():
    problem = jg.IAE.second_kind(kernel=lambda t, s, p: -p * t**0, rhs=1, interval=(0, 1))

    def captures(p):
        problem = jg.IAE.second_kind(kernel=lambda t, s: -p, rhs=1, interval=(0, 1))
        return jg.solve(problem, n=12, estimate=False)(1.0)

    gc.freeze()  # the check collects garbage after every trace, and need not scan older objects
    with jax.checking_leaks():
        values = [
            jg.solve(problem, 1.0)(1.0),
            jg.solve_batch(problem, np.ones(2), n=12, estimate=False)(1.0)[0],
            -jax.jit(jax.grad(lambda p: jg.solve(problem, p)(1.0)))(1.0),
            -jax.grad(captures)(1.0),
        ]
    np.testing.assert_allclose(values, np.exp(-1))


def test_a_sound_solve_does_not_trip_debug_nans():
    def solve(p):
        return jg.solve(DECAY, p, n=12, estimate=False)

    with jax.debug_nans(True):
        family = jg.solve_batch(DECAY, P, n=12, estimate=False)
        solutions = [solve(0.5), jax.jit(solve)(0.5), family[0]]
        np.testing.assert_allclose([sol(1.0) for sol in solutions], np.exp(-0.5))
        assert all(np.isnan(sol.error) and "not estimated" in repr(sol) for sol in solutions)
        assert jg.project(jnp.exp, n=12, interval=(0, 1))(1.0) == pytest.approx(np.e)
        with pytest.raises(jg.SolveError, match="`kernel`"):
            jg.solve(DECAY, np.inf, n=12, estimate=False)


def test_eager_and_traced_results_have_the_same_shapes():
    def shapes(tree):
        return [(x.shape, x.dtype) for x in jax.tree.leaves(tree)]

    traced = jax.eval_shape(lambda p: jg.solve(DECAY, p), 1.0)
    assert shapes(jg.solve(DECAY, 1.0)) == shapes(jg.solve(DECAY, 300.0)) == shapes(traced)
    terms = jax.eval_shape(lambda p: jg.solve_batch(DECAY, p).coefficients, P).shape[2]
    assert [jg.solve_batch(DECAY, x * P).coefficients.shape[2] for x in (1, 300)] == [terms] * 2


@pytest.mark.parametrize("weak", [2.0, jnp.asarray(2.0)])
def test_a_shared_weak_scalar_leaves_a_family_in_float32(weak):
    problem = jg.IAE.second_kind(kernel=lambda t, s, p: -p[0] * p[1], rhs=1, interval=(0, 1))

    def values(args):
        return jg.solve_batch(problem, args, n=8, estimate=False)(1.0)

    args = P.astype(np.float32), weak
    assert values(args).dtype == jax.eval_shape(values, args).dtype == np.float32
    np.testing.assert_allclose(values(args), np.exp(-2 * P), rtol=1e-4)


def test_a_first_tolerance_reuses_the_default_program(compilations):
    jg.solve(DECAY, 300.0), jg.solve(DECAY, 1.0)
    before = len(compilations)
    for options in ({"rtol": 1e-5}, {"atol": 1e-3}, {"rtol": 0, "atol": np.float64(1e-9)}):
        assert jg.solve(DECAY, 1.0, **options)(1.0) == pytest.approx(np.exp(-1))
    assert len(compilations) == before


class Rate(eqx.Module):
    weights: jax.Array
    count: int
    dropout: eqx.nn.Dropout

    def __call__(self):
        return self.dropout(self.weights[: self.count]).sum()


def test_a_module_with_a_size_and_a_switch():
    problem = jg.IAE.second_kind(kernel=lambda t, s, rate: -rate(), rhs=1, interval=(0, 1))
    model = eqx.nn.inference_mode(Rate(jnp.array([0.25, 0.75, 9]), 2, eqx.nn.Dropout()))

    def value(model):
        return jg.solve(problem, model, n=12, estimate=False)(1.0)

    assert value(model) == pytest.approx(np.exp(-1))
    slopes = eqx.filter_jit(eqx.filter_grad(value))(model).weights
    np.testing.assert_allclose(slopes, -np.exp(-1) * np.array([1, 1, 0]))
    models = eqx.tree_at(lambda x: x.weights, model, jnp.outer(P, model.weights))
    family = jg.solve_batch(problem, models, n=12, estimate=False)
    np.testing.assert_allclose(family(1.0), np.exp(-P))
