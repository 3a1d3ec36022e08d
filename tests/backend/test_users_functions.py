"""Whatever `jax.vmap` and `jax.grad` accept in a function, a family does."""

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import gamma

import jax_galerkin as jg
from jax_galerkin._backend.hoisting import close_over_constants

RATES = np.linspace(0.5, 1.5, 32)


def by_diffrax(p):
    term = diffrax.ODETerm(lambda t, y, _: p)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.5, 0.0).ys[0]


def switch(p):
    return lax.cond(p > 0, lambda: p, lambda: 2 * p)


def ends(rate, p, **options):
    problem = jg.IAE.second_kind(kernel=lambda t, s, p: -rate(p), rhs=1, interval=(0, 1))
    return jg.solve_batch(problem, p, n=10, estimate=False, **options)(1.0)


@pytest.mark.parametrize(
    "rate",
    [lambda p: equinox.error_if(p, p < 0, "negative"), by_diffrax, lambda p: jnp.dot(2.0, p) / 2],
    ids=["error_if", "diffrax", "dot"],
)
def test_values(rate):
    np.testing.assert_allclose(ends(rate, RATES), np.exp(-RATES), rtol=1e-9)


def test_a_cond_inside_scan_and_checkpoint_has_a_gradient():
    def rate(p):
        return lax.scan(lambda x, _: (jax.checkpoint(switch)(x), None), p, length=2)[0]

    slopes = jax.jit(jax.grad(lambda p: ends(rate, p).sum()))(RATES)
    np.testing.assert_allclose(slopes, -np.exp(-RATES), rtol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_the_type_does_not_depend_on_the_chunk_size(dtype):
    def types(chunk_size):
        return jax.eval_shape(lambda p: ends(switch, p, chunk_size=chunk_size), RATES.astype(dtype))

    assert types(1) == types(32)


def padded_sum(x):
    return jnp.cumsum(jnp.zeros(5).at[2].set(x))


@jax.custom_jvp
def with_rule(x):
    return padded_sum(x)


with_rule.defjvps(lambda change, _, x: padded_sum(change))


@pytest.mark.parametrize(
    "function",
    [
        padded_sum,
        lambda x: lax.scan(lambda y, _: (y + padded_sum(x) / 2, None), jnp.zeros(5), length=2)[0],
        lambda x: lax.cond(x < 9, jax.checkpoint(padded_sum), lambda x: jnp.zeros(5), x),
        with_rule,
    ],
    ids=["plain", "scan", "cond", "custom rule"],
)
def test_cumulative_sums_that_jax_0_9_miscompiles(function):
    problem = jg.IAE.second_kind(
        kernel=np.zeros((5, 5)), rhs=lambda t, p: function(p * jnp.cos(t)), interval=(0, 1)
    )

    def start(p):
        return jg.solve(problem, p, n=12, estimate=False)(0.0)

    for result in jax.jit(lambda p: (start(p), jax.jacrev(start)(p)))(1.0):
        np.testing.assert_allclose(result, [0, 0, 1, 1, 1], atol=1e-12)


def test_a_costly_constant_is_computed_outside_the_function():
    def value(a):
        function = close_over_constants(lambda t: t**a / gamma(1 + a), 1.0)
        assert "gamma" not in str(jax.make_jaxpr(function)(1.0))
        return function(2.0)

    def plain(a):
        return 2.0**a / gamma(1 + a)

    found = jax.jit(jax.value_and_grad(value))(0.6)
    np.testing.assert_allclose(found, jax.value_and_grad(plain)(0.6), rtol=1e-14)


@pytest.mark.parametrize("options", [{}, {"n": 12}], ids=["adaptive", "fixed"])
def test_the_gradient_through_a_costly_constant_with_a_loop(options):
    def rate(p):
        return lax.fori_loop(0, 3, lambda _, x: x + gamma(p) / 3, 0.0)

    problem = jg.IAE.second_kind(kernel=lambda t, s, p: -rate(p), rhs=1, interval=(0, 1))
    slope = jax.grad(lambda p: jg.solve(problem, p, **options)(1.0))(0.7)
    np.testing.assert_allclose(slope, jax.grad(lambda p: jnp.exp(-gamma(p)))(0.7), rtol=1e-8)
