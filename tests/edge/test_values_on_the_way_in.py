"""Integers, labels, times and callbacks mean what they do in Python, or are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jax_galerkin as jg

BARE = {"n": 12, "estimate": False}
TABLE = np.array([3.0, 1.0, 2.0])

pytestmark = pytest.mark.filterwarnings("ignore:The same code")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def decay(rate, interval=(0, 1)):
    return jg.IAE.second_kind(kernel=lambda t, s, p: -rate(p), rhs=1, interval=interval)


def rate_used(rate, args, solve=jg.solve):
    return -np.log(solve(decay(rate), args, **BARE)(1.0))


@pytest.mark.parametrize(
    ("rate", "args", "expected"),
    [
        (lambda n: 1e10 / n**2, 100_000, 1),
        (lambda n: n * n * n / 1e15, np.int64(100_000), 1),
        (lambda n: n / 8e9, 8_000_000_000, 1),
        (lambda k: 2**-k, 1, 0.5),
        (lambda n: (n[0] + n[1]) / 3e9, np.array([1_500_000_000] * 2), 1),
        (lambda n: (n[0] - n[1]) / 4, np.array([1, 3], np.uint8), -0.5),
        (lambda n: (n[1] - n[0]) / 60, np.array([1_700_000_001, 1_700_000_061]), 1),
        (lambda p: jnp.asarray(TABLE)[p[0] + 1] * 1e10 / p[1] ** 2, (1, 100_000), 2),
        (lambda k: jnp.asarray(TABLE)[k] * 2**-k, 2, 0.5),
        (lambda k: jnp.where(k * k > 2e9, 1.0, 2.0), 50_000, 1),
    ],
)
def test_integers_do_not_wrap(float32, rate, args, expected):
    assert rate_used(rate, args) == pytest.approx(expected, rel=1e-5)


def test_integers_in_a_family_and_under_jit(float32):
    sizes = np.array([100_000, 200_000, 5_000_000_000])
    for count in (2, 3):
        rates = rate_used(lambda n: 1e10 / n**2, pd.Series(sizes[:count]), jg.solve_batch)
        np.testing.assert_allclose(rates, 1e10 / (1.0 * sizes[:count]) ** 2, atol=1e-5)
    end = jax.jit(lambda k: jg.solve(decay(lambda k: 2**-k), k, **BARE)(1.0))
    assert end(1) == pytest.approx(np.exp(-0.5), rel=1e-5)


def test_an_index_that_is_also_an_exponent_is_refused_in_a_family():
    with pytest.raises(TypeError, match="as an index and in a power.*1.0"):
        jg.solve_batch(decay(lambda k: jnp.asarray(TABLE)[k] * 2**-k), np.arange(3))


def test_a_new_index_reuses_the_program(compilations):
    for k in range(3):
        assert rate_used(lambda k: jnp.asarray(TABLE)[k - 1], k) == pytest.approx(TABLE[k - 1])
    assert len(compilations) == 1


def test_integer_constants_and_times(float32):
    problem = jg.IAE.second_kind(
        kernel=np.array([[1]], np.uint8), rhs=np.array([3_000_000_000]), interval=(0, 1)
    )
    assert jg.solve(problem, **BARE)(1)[0] == pytest.approx(3e9 * np.e, rel=1e-5)
    slow, t = decay(lambda p: p, (0, 4_000_000_000)), np.array([3_000_000_000])
    assert jg.solve(slow, 1e-9, **BARE)(t) == pytest.approx(np.exp(-3), rel=1e-4)
    assert jg.solve(slow, 1e-9, ts=t, **BARE).ys == pytest.approx(np.exp(-3), rel=1e-4)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda p: p[1], 0.5),
        (lambda p: (2 * p)[2] / jnp.sum(p), 1.5),
        (lambda p: p[1:][2], 1.5),
        (lambda p: jnp.interp(1.0, p, p), 1),
    ],
)
def test_a_series_is_indexed_by_its_labels(rate, expected):
    assert rate_used(rate, pd.Series([0.5, 1.5], index=[1, 2])) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("index", "args", "error"),
    [
        (0, pd.Series([0.5, 1.5], index=[1, 2]), KeyError),
        (2, pd.Series([0.5, 1.5]), IndexError),
        (-3, np.ones(2), IndexError),
    ],
)
def test_a_missing_entry_is_an_error(index, args, error):
    with pytest.raises(error, match=str(index)):
        jg.solve(decay(lambda p: p[index]), args)


def test_an_interval_that_float32_cannot_resolve_is_refused(float32):
    with pytest.raises(ValueError, match="steps of 1.3e.02.*Subtract.*float64"):
        jg.solve(decay(lambda p: p, (1.7e9, 1.7e9 + 4096)), 1 / 500)


def test_times_far_from_zero_keep_their_digits_in_float32(float32):
    t0, elapsed = 20_000.3, np.linspace(0, 20.1, 68)
    problem = jg.IAE.second_kind(kernel=lambda t, s: s - t, rhs=1, interval=(t0, t0 + elapsed[-1]))
    np.testing.assert_allclose(jg.solve(problem)(t0 + elapsed), np.cos(elapsed), atol=1e-4)
    np.testing.assert_allclose(jg.solve(problem, ts=t0 + elapsed).ys, np.cos(elapsed), atol=1e-4)


def by_callback(function):
    def rhs(t):
        shape = jax.ShapeDtypeStruct((), t.dtype)
        return jax.pure_callback(lambda x: function(x) + 0 * x, shape, t, vmap_method="expand_dims")

    return jg.solve(jg.IAE.second_kind(kernel=0, rhs=rhs, interval=(0, 1)), n=2, estimate=False)(1)


def test_a_callback_reads_its_own_variable():
    def loop(values):
        found = []
        for a in values:
            found.append(float(by_callback(lambda _: a)))  # noqa: B023
        return found

    assert loop([2.0, 3.0]) + loop([2.0]) == pytest.approx([2, 3, 2])


def test_a_callback_that_is_wrapped_anew_in_each_trace_reuses_its_program(compilations):
    def wrapped(function, t):
        return jax.pure_callback(lambda x: function(x), t, t, vmap_method="expand_dims")

    problem = jg.IAE.second_kind(kernel=0, rhs=lambda t: wrapped(np.cos, t), interval=(0, 1))
    for _ in range(2):
        assert jg.solve(problem, **BARE)(1.0) == pytest.approx(np.cos(1))
    assert len(compilations) == 1
