"""Batches, transformations and derivatives of `invert`, and its result."""

import functools
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from noisy_problems import KERNELS, TIMES, coverage, noisy, rms, samples, smooth

import jax_galerkin as jg

pytestmark = pytest.mark.slow

FADING = KERNELS["exponential"]
CLEAN = samples(FADING, smooth)
VALUES, NOISE = noisy(CLEAN, 0.01, (6,))
SHORT = np.linspace(0, 1, 24)
SHORT_VALUES = noisy(samples(FADING, smooth, SHORT), 0.02, (3,))[0]


def assert_same(fit, other):
    assert np.all(fit.ok) and np.all(other.ok)
    for a, b in zip(*((x(TIMES), x.std(TIMES), x.predicted) for x in (fit, other)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-7)
    np.testing.assert_allclose(fit.strength, other.strength, rtol=1e-6)


@pytest.mark.quick
def test_each_curve_gets_what_it_would_alone():
    rng = np.random.default_rng(0)
    levels = np.geomspace(1e-4, 1e-2, 1100).reshape(2, 550, 1)
    values = CLEAN + levels * rng.normal(size=(2, 550, 200))
    values[..., 17] = values[0, 0, 50:70] = values[1, 549, ::2] = np.nan
    fit = jg.invert(FADING, TIMES, values)
    assert fit(0.5).shape == fit.noise.shape == fit.strength.shape == (2, 550)
    assert fit.std(np.ones((3, 4))).shape == (2, 550, 3, 4) and fit.predicted.shape == values.shape
    assert fit.strength[1, 548] > 100 * fit.strength[0, 1]
    for index in [(0, 0), (0, 499), (0, 500), (1, 548), (1, 549)]:
        assert_same(fit[index], jg.invert(FADING, TIMES, values[index]))


def test_a_missing_sample_is_one_that_was_left_out():
    kept = np.random.default_rng(0).random(200) < 0.7
    kept[[0, -1]] = True
    gappy = jg.invert(FADING, TIMES, np.where(kept, VALUES[0], np.nan))
    shorter = jg.invert(FADING, TIMES[kept], VALUES[0, kept])
    np.testing.assert_allclose(gappy(TIMES), shorter(TIMES), atol=1e-3)
    np.testing.assert_allclose(gappy.predicted, CLEAN, atol=NOISE)
    assert_same(jg.invert(FADING, TIMES, np.ma.array(VALUES[0], mask=~kept)), gappy)


def test_a_bad_curve_costs_only_itself():
    values, noise, strength = VALUES.copy(), np.full((6, 1), NOISE), np.full(6, 1e-8)
    values[0], values[1, 9], noise[2], strength[3] = np.nan, np.inf, 0, -1
    with pytest.warns(UserWarning, match=r"1 of 6 curves, first fit\[0\]: .*too few"):
        fit = jg.invert(FADING, TIMES, values, noise=noise, strength=strength)
    assert fit.ok.tolist() == [False] * 4 + [True] * 2 and len(fit.message.splitlines()) == 4
    assert np.isnan(fit(0.5)[:4]).all() and np.isnan(fit.std(0.5)[:4]).all()
    assert_same(fit[5], jg.invert(FADING, TIMES, VALUES[5], noise=NOISE, strength=1e-8))


def test_the_strength_that_was_found_gives_the_same_again():
    fit = jg.invert(FADING, TIMES, VALUES)
    assert_same(jg.invert(FADING, TIMES, VALUES, strength=fit.strength), fit)


def test_under_jit_and_vmap():
    def invert(rate, times, values):
        return jg.invert(lambda t, s, a: jnp.exp(a * (s - t)), times, values, rate)

    eager = jg.invert(FADING, TIMES, VALUES)
    assert_same(jax.jit(invert)(3.0, TIMES, VALUES), eager)
    rates = jnp.array([3, np.nan, 3, 3, 3, 3])
    times = np.where(np.arange(6)[:, None] == 2, TIMES[::-1], TIMES)
    mapped = jax.vmap(invert)(rates, times, VALUES)
    assert mapped.ok.tolist() == [True, False, False, True, True, True]
    assert np.isnan(mapped(0.5)[1:3]).all() and "do not rise" in mapped[2].message
    assert_same(mapped[3:], eager[3:])


def test_it_lowers_for_other_devices():
    invert = jax.jit(lambda values: jg.invert(FADING, SHORT, values, nonnegative=True)(0.5))
    exported = jax.export.export(invert, platforms=["cuda", "tpu"])(SHORT_VALUES)
    assert "callback" not in exported.mlir_module()


def test_scratch_memory_does_not_grow_with_the_samples_of_more_curves():
    def scratch(count):
        invert = jax.jit(lambda values: jg.invert(FADING, TIMES, values))
        program = invert.lower(jax.ShapeDtypeStruct((count, 200), float)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert scratch(110_000) - scratch(10_000) < 100_000 * 64


def structured(rate, alpha, end):
    return jg.Window(jg.WeaklySingular(lambda t, s: jnp.exp(rate * (s - t)), alpha), end=end)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("nonnegative", [False, True])
def test_derivatives_by_values_args_and_strength(nonnegative):
    def results(values, p, log_strength):
        options = {"strength": jnp.exp(log_strength), "nonnegative": nonnegative}
        fit = jg.invert(structured(*p), SHORT, values, **options)
        return fit(SHORT), fit.std(SHORT), fit.predicted, fit.noise

    inputs = SHORT_VALUES[0] - 0.2 * SHORT**4, jnp.array([3.0, 0.2, 0.6]), -16.0
    assert (results(*inputs)[0].min() < 1e-9) and (results(*inputs)[0].min() >= 0) == nonnegative
    check_grads(jax.jit(results), inputs, order=1, eps=1e-6, atol=1e-5, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_derivatives_of_a_batch_pass_by_a_bad_curve():
    def loss(rate, values):
        fit = jg.invert(lambda t, s, a: jnp.exp(a * (s - t)), SHORT, values, rate, strength=1e-7)
        return jnp.sum(fit(0.5)[1:] ** 2 + fit.std(0.5)[1:])

    slope, values = jax.jit(jax.grad(loss, (0, 1))), SHORT_VALUES.copy()
    values[0, 3] = np.inf
    for missing in ([], [7]):  # the curves share their weights, and then do not
        values[2, missing] = np.nan
        by_rate, by_values = slope(3.0, values)
        change = (loss(3.0 + 1e-5, values) - loss(3.0 - 1e-5, values)) / 2e-5
        assert by_rate == pytest.approx(float(change), rel=1e-6)
        assert np.isfinite(by_values).all() and not by_values[0].any() and by_values[1].all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_second_derivative():
    def y(rate):
        kernel = jg.Convolution(lambda lag: jnp.exp(-rate * lag))
        return jg.invert(kernel, SHORT, SHORT_VALUES[0], strength=1e-6)(0.5)

    expected = (y(3.01) - 2 * y(3.0) + y(2.99)) / 1e-4
    assert jax.jit(jax.hessian(y))(3.0) == pytest.approx(float(expected), rel=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_jump_that_moves_has_no_derivative_but_a_kink_has():
    def y(width, kink, height):
        def kernel(t, s):
            return height * jnp.where(t - s < width, 1 + jnp.abs(t - s - kink), 0)

        return jg.invert(kernel, SHORT, SHORT_VALUES[0], strength=1e-6)(0.5)

    assert np.isnan(jax.grad(y)(0.3, 0.11, 2.0))
    by_kink, by_height = jax.grad(y, (1, 2))(0.3, 0.11, 2.0)
    assert by_height == pytest.approx(float(-y(0.3, 0.11, 2.0) / 2))
    change = (y(0.3, 0.111, 2.0) - y(0.3, 0.109, 2.0)) / 0.002
    assert by_kink == pytest.approx(float(change), rel=0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_smooth_switch_at_a_late_date_is_no_jump():
    def y(date, start):
        def kernel(t, s):
            return 2 + jnp.tanh((s - date) / 0.05)

        return jg.invert(kernel, start + SHORT, SHORT_VALUES[0], strength=1e-6)(start + 0.5)

    assert jax.grad(y)(2020.5, 2020.0) == pytest.approx(float(jax.grad(y)(0.5, 0.0)), rel=1e-6)


def test_no_derivative_without_a_strength():
    with pytest.raises(TypeError, match="only with a given `strength`"):
        jax.grad(lambda values: jg.invert(FADING, SHORT, values)(0.5))(SHORT_VALUES[0])


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("name", KERNELS)
def test_float32_agrees_with_float64(name, nonnegative):
    values = noisy(samples(KERNELS[name], smooth), 0.001, (6,))[0]
    invert = functools.partial(jg.invert, KERNELS[name], TIMES, values, nonnegative=nonnegative)
    double = invert()
    expected, std = np.asarray(double(TIMES)), np.asarray(double.std(TIMES))
    with jax.enable_x64(False):
        fit = invert()
        assert fit(TIMES).dtype == np.float32 and fit.ok.all() and coverage(fit, smooth) > 0.9
        assert rms((np.asarray(fit(TIMES)) - expected) / std).max() < 0.1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_float32_follows_twenty_cycles_and_warns_of_a_hundred():
    times, w = np.linspace(0, 1, 1000), 2 * np.pi * np.array([[20], [100]])
    values = np.stack([noisy(clean, 0.02)[0] for clean in (1 - np.cos(w * times)) / w])
    with jax.enable_x64(False):
        fit = jg.invert(1, times, values)
        assert rms(fit(times)[0] - np.sin(w[0] * times)) < 0.03
    assert fit.ok.tolist() == [True, False] and "float64" in fit.message


def test_the_result():
    fit = jg.invert(FADING, pd.Series(TIMES), pd.Series(VALUES[0]))
    assert fit.ok and "200 samples" in repr(fit) and "No reason" in fit.message
    assert np.isnan(fit([-0.01, 1.01])).all() and np.isnan(fit.std(2))
    assert_same(pickle.loads(pickle.dumps(fit)), fit)
    assert jax.grad(fit)(0.2) == pytest.approx(float(fit(0.2001) - fit(0.1999)) / 2e-4, rel=1e-4)
    many = jg.invert(FADING, TIMES, VALUES.tolist())
    assert len(list(many)) == 6 and len(many[many.ok]) == 6 and "6 curves" in repr(many)

    top, bottom = fit.plot().axes
    np.testing.assert_array_equal(top.lines[1].get_ydata(), VALUES[0])
    band = bottom.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.abs(band[:, 1] - fit(band[:, 0])), 1.96 * fit.std(band[:, 0]))
    assert "first 5 of 6" in many.plot().axes[0].get_title()
    plt.close("all")
