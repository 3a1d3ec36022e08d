"""The accuracy of `invert`, and the honesty of its band."""

import jax.numpy as jnp
import numpy as np
import pytest
from noisy_problems import (
    KERNELS,
    PROFILES,
    TIMES,
    coverage,
    error,
    error_beside_the_best,
    flow_errors,
    noisy,
    rms,
    samples,
    smooth,
)
from scipy.integrate import quad
from scipy.optimize import nnls

import jax_galerkin as jg
from jax_galerkin._inverse.nonnegative import nearest_nonnegative

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
FADING = KERNELS["exponential"]
CURVES = 40


def wave(t):
    return 1 + np.sin(2 * np.pi * t)


def bump(t):
    return np.exp(-(((t - 0.4) / 0.15) ** 2))


@pytest.mark.quick
@pytest.mark.parametrize("y", [smooth, wave, bump])
@pytest.mark.parametrize("level", [0.001, 0.02])
@pytest.mark.parametrize("name", KERNELS)
def test_the_error_the_noise_and_the_band(name, level, y):
    kernel = KERNELS[name]
    values, noise = noisy(samples(kernel, y), level, (CURVES,))
    fit = jg.invert(kernel, TIMES, values)
    assert np.median(np.abs(fit.noise / noise - 1)) < 0.1
    assert coverage(fit, y) > 0.9
    assert np.median(rms(fit.std(TIMES)) / error(fit, y)) < 8  # and not idly wide
    with pytest.warns(UserWarning):  # the sweep has strengths that are far too high
        assert np.median(error_beside_the_best(kernel, values, y, fit)) < 2.5


def test_the_flow_of_blood(measured):
    assert np.abs(flow_errors(measured("perfusion_curves.csv"))).mean() < 0.05


@pytest.mark.parametrize("name", PROFILES)
def test_a_projection_beside_tikhonovs_method_at_its_best(name):
    """Onion peeling with a penalty on differences, which is the best of PyAbel's methods here."""
    profile, r = PROFILES[name], np.linspace(0, 1, 200)
    edges = np.append(0, r + r[1] / 2)
    chords = 2 * np.diff(np.sqrt(np.maximum(edges**2 - r[:, None] ** 2, 0)))
    abel, times = jg.WeaklySingular(1, 0.5), 1 - r[::-1] ** 2
    values, _ = noisy(samples(abel, lambda s: profile(np.sqrt(1 - s)), times), 0.02, (CURVES,))
    differences = np.diff(np.eye(200), axis=0)

    def peeled(strength):
        normal = chords.T @ chords + strength * differences.T @ differences
        return np.linalg.solve(normal, chords.T @ values[:, ::-1].T).T

    best = min(np.median(rms(peeled(x) - profile(r))) for x in np.logspace(-4, 1, 21))
    ours = rms(np.asarray(jg.invert(abel, times, values)(1 - r**2)) - profile(r))
    assert np.median(ours) < 1.25 * best


def pulse(lag):
    return jnp.exp(-(((lag - 0.01) / 4e-4) ** 2))


# Each with its power of the lag, the rest of its formula, and the lags at which that is rough.
HARD_KERNELS = {
    "constant": (2, 0, lambda t, u: 2, []),
    "of t and s": (lambda t, s: jnp.cos(9 * t * s), 0, lambda t, u: np.cos(9 * t * (t - u)), []),
    "steep": (
        jg.Convolution(lambda u: jnp.exp(-1e5 * u)),
        0,
        lambda t, u: np.exp(-1e5 * u),
        [4e-4],
    ),
    "a root": (lambda t, s: jnp.sqrt(t - s), -0.5, lambda t, u: 1, []),
    "0 / 0": (lambda t, s: jnp.sin(t - s) / (t - s), 0, lambda t, u: np.sinc(u / np.pi), []),
    "a narrow pulse": (jg.Convolution(pulse), 0, lambda t, u: pulse(u), [0.007, 0.013]),
    "nearly 1 / lag": (
        jg.WeaklySingular(lambda t, s: 1 + s, 0.95),
        0.95,
        lambda t, u: 1 + t - u,
        [],
    ),
    "windows": (
        jg.Window(jg.WeaklySingular(1, 0.3), end=0.21) + jg.Window(2, start=0.4),
        0.3,
        lambda t, u: (u < 0.21) + 2 * u**0.3 * (u > 0.4),
        [0.21, 0.4],
    ),
}


@pytest.mark.parametrize("name", HARD_KERNELS)
def test_exact_samples_of_a_line_give_the_line(name):
    kernel, alpha, rest, rough = HARD_KERNELS[name]

    def integral(t):
        def bounded(u):
            return float(rest(t, u)) * (2 - (t - u))

        first, *others = [*(u for u in rough if u < t), t]
        later = zip([first, *others], others, strict=False)
        return quad(bounded, 0, first, weight="alg", wvar=(-alpha, 0), epsabs=0)[0] + sum(
            quad(lambda u: u**-alpha * bounded(u), *ends, epsabs=1e-14)[0] for ends in later
        )

    times = np.linspace(0.02, 1, 30)
    values = np.array([integral(t) for t in times])
    fit = jg.invert(kernel, times, values, t0=0, strength=1)
    np.testing.assert_allclose(fit(TIMES), 2 - TIMES, rtol=1e-6)
    np.testing.assert_allclose(fit.predicted, values, atol=1e-6 * values.max())


@pytest.mark.parametrize("name", KERNELS)
def test_samples_without_noise(name):
    fit = jg.invert(KERNELS[name], TIMES, samples(KERNELS[name], wave))
    assert np.abs(fit(TIMES) - wave(TIMES))[:180].max() < 1e-4


def test_uneven_times_with_a_gap_and_an_earlier_start():
    times = np.sort(np.random.default_rng(1).uniform(0.02, 0.85, 200))
    times += 0.15 * (times > 0.4)
    fit = jg.invert(FADING, times, noisy(samples(FADING, smooth, times), 0.005, (CURVES,))[0], t0=0)
    t = np.linspace(0, times[-1], 200)
    assert coverage(fit, smooth, t) > 0.9
    assert np.all(fit.std(0.45) > 2 * fit.std(0.25))


def test_times_over_four_decades():
    def y(t):
        return np.exp(-t / 0.01) + np.exp(-t / 0.3)

    times = np.geomspace(1e-4, 1, 200)
    clean = samples(FADING, y, times)
    values = clean * (1 + 0.002 * np.random.default_rng(0).normal(size=(CURVES, 200)))
    fit = jg.invert(FADING, times, values, t0=0, noise=0.002 * clean)
    assert coverage(fit, y, times) > 0.9
    assert np.median(error(fit, y, times)) < 0.01


def test_noise_that_differs_from_sample_to_sample():
    noise = 1e-4 * 100 ** (1 - TIMES)
    values = samples(FADING, wave) + noise * np.random.default_rng(0).normal(size=(CURVES, 200))
    fit = jg.invert(FADING, TIMES, values, noise=noise)
    assert coverage(fit, wave, TIMES[:50]) > 0.9 and coverage(fit, wave, TIMES[150:]) > 0.9
    np.testing.assert_array_equal(fit.noise, np.broadcast_to(noise, values.shape))
    with pytest.warns(UserWarning, match="40 of 40 curves.*give it in `noise`"):
        unweighted = jg.invert(FADING, TIMES, values)
    late = TIMES[150:]
    assert error(fit, wave, late).mean() < error(unweighted, wave, late).mean() / 2


def test_a_given_noise_is_believed_although_y_spans_decades():
    def y(t):
        return 1 + 50 * np.exp(-(((t - 0.15) / 0.06) ** 2)) + 500 * np.exp(-(((t - 1) / 0.1) ** 2))

    kernel, times = jg.Convolution(lambda lag: jnp.exp(-20 * lag)), np.linspace(0.025, 1, 40)
    clean = samples(kernel, y, times)
    values = clean * (1 + 0.05 * np.random.default_rng(0).normal(size=(CURVES, 40)))
    fit = jg.invert(kernel, times, values, t0=0, noise=0.05 * clean)
    assert np.median(error(fit, y)) < 0.2 * rms(y(TIMES))


@pytest.mark.parametrize("count", [6, 10, 25])
def test_the_band_of_a_short_record(count):
    times = np.linspace(0, 1, count)
    fit = jg.invert(FADING, times, noisy(samples(FADING, wave, times), 0.02, (400,))[0])
    assert coverage(fit, wave) > 0.9


def test_a_long_record_resolves_a_hundred_cycles():
    times, w = np.linspace(0, 1, 3000), 200 * np.pi
    values, noise = noisy((1 - np.cos(w * times)) / w, 0.02)
    fit = jg.invert(1, times, values)
    assert rms(fit(times) - np.sin(w * times)) < 0.05
    assert fit.noise == pytest.approx(noise, rel=0.05)


def test_units_change_nothing():
    values, _ = noisy(samples(FADING, smooth), 0.01)
    fit = jg.invert(FADING, TIMES, values)
    other = jg.invert(
        jg.Convolution(lambda lag: 1e-30 * jnp.exp(-3 * lag / 3600)),
        1e6 + 3600 * TIMES,
        3600 * 1e-25 * values,
    )
    assert other.strength == pytest.approx(float(fit.strength), rel=1e-6)
    np.testing.assert_allclose(other(1e6 + 3600 * TIMES), 1e5 * fit(TIMES), atol=0.1)
    np.testing.assert_allclose(other.std(1e6 + 3600 * TIMES), 1e5 * fit.std(TIMES), rtol=1e-6)


def test_a_strength_smooths_alike_for_any_number_of_samples():
    def smoothed(times):
        return jg.invert(FADING, times, samples(FADING, smooth, times), noise=0.01, strength=1e-7)

    few, many = smoothed(TIMES)(TIMES), smoothed(np.linspace(0, 1, 3000))(TIMES)
    assert rms(few - many) < 0.02 * rms(few - smooth(TIMES))


def test_a_complex_kernel():
    kernel = jg.Convolution(lambda lag: jnp.exp((4j - 1) * lag))

    def y(t):
        return np.exp(5j * t)

    clean = (y(TIMES) - np.exp((4j - 1) * TIMES)) / (1 + 1j)
    real, imaginary = 1e-3 * np.random.default_rng(0).normal(size=(2, 200)) / np.sqrt(2)
    fit = jg.invert(kernel, TIMES, clean + real + 1j * imaginary)
    assert error(fit, y) < 0.01 and coverage(fit, y) > 0.9
    assert fit.noise == pytest.approx(1e-3, rel=0.1)


@pytest.mark.parametrize("name", KERNELS)
def test_nonnegative_holds_everywhere_and_helps(name):
    def y(t):
        return np.exp(-(((t - 0.4) / 0.07) ** 2))

    values, _ = noisy(samples(KERNELS[name], y), 0.02, (8,))
    free, bound = (jg.invert(KERNELS[name], TIMES, values, nonnegative=x) for x in (False, True))
    t = np.linspace(0, 1, 20_001)
    assert free(t).min() < -0.01 and bound(t).min() >= 0
    assert error(bound, y, t).mean() < error(free, y, t).mean()
    assert coverage(bound, y) > 0.9


def test_nonnegative_fits_precise_samples_of_a_y_that_is_mostly_zero():
    def y(t):
        return np.exp(-(((t - 0.4) / 0.05) ** 2))

    fit = jg.invert(FADING, TIMES, noisy(samples(FADING, y), 1e-5, (8,))[0], nonnegative=True)
    assert fit.ok.all() and error(fit, y).max() < 1e-4


def test_nonnegative_leaves_a_positive_estimate_alone():
    values, _ = noisy(samples(FADING, lambda t: 1 + wave(t)), 0.01, (8,))
    free, bound = (jg.invert(FADING, TIMES, values, nonnegative=x) for x in (False, True))
    np.testing.assert_allclose(bound(TIMES), free(TIMES), rtol=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_the_constrained_minimum_is_scipys(seed):
    rng = np.random.default_rng(seed)
    matrix, values = rng.normal(size=(60, 30)) * np.geomspace(1, 1e-3, 30), rng.normal(size=60)
    orthonormal, triangle = np.linalg.qr(matrix)
    root = np.linalg.inv(triangle)
    found, converged = nearest_nonnegative(jnp.asarray(root @ orthonormal.T @ values), root)
    assert converged
    np.testing.assert_allclose(matrix @ found, matrix @ nnls(matrix, values)[0], atol=1e-7)
