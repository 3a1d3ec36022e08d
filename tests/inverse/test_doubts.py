"""The errors and the warnings of `invert`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noisy_problems import KERNELS, TIMES, coverage, noisy, samples, smooth
from scipy.signal import lfilter

import jax_galerkin as jg

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
FADING = KERNELS["exponential"]
CLEAN = samples(FADING, smooth)
VALUES, NOISE = noisy(CLEAN, 0.01)


def changed(array, where, value):
    array = np.array(array)
    array[where] = value
    return array


def invert(**changes):
    return jg.invert(**{"kernel": FADING, "times": TIMES, "values": VALUES, **changes})


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"times": TIMES[::-1]}, "`times` must rise.*Sort"),
        ({"times": changed(TIMES, 5, TIMES[4])}, r"`times` must rise, but times\[5\]"),
        ({"times": changed(TIMES, 5, np.nan)}, r"`times` must be finite, but times\[5\]"),
        ({"times": TIMES[None]}, "`times` must have one axis"),
        ({"times": np.arange(200).astype("M8[D]")}, "`times` must hold real numbers.*days"),
        ({"values": VALUES[1:]}, "`values` has shape.*200 `times`"),
        ({"values": np.ones((200, 3))}, "Transpose"),
        ({"values": np.ones((0, 200))}, "no curves"),
        ({"values": [[1, 2], [3]]}, "`values` has rows of different lengths"),
        ({"values": [None] * 200}, "`values` must hold numbers"),
        ({"values": changed(VALUES, 9, np.inf)}, "`values` has an infinite sample"),
        ({"values": changed(VALUES, slice(5, None), np.nan)}, "too few samples"),
        ({"times": TIMES[:5], "values": VALUES[:5]}, "too few samples.*at least 6"),
        ({"times": np.arange(100_001), "values": np.ones(100_001)}, "limit is 100,000"),
        ({"t0": 0.1}, "`t0` is 0.1"),
        ({"t0": [0, 0]}, "`t0` must be one number"),
        ({"noise": 0}, "`noise` must be positive"),
        ({"noise": changed(np.ones(200), 3, -1)}, "`noise` is zero, negative"),
        ({"noise": np.ones(3), "values": np.ones((3, 200))}, r"noise\[..., None\]"),
        ({"strength": -1}, "`strength` must be positive"),
        ({"strength": [1, 2]}, "`strength` has shape"),
        ({"nonnegative": "yes"}, "`nonnegative` must be True or False"),
        ({"nonnegative": True, "kernel": 1j}, "needs a real y"),
        ({"kernel": lambda t, s: jnp.eye(2)}, "`kernel` must give a scalar"),
        ({"kernel": np.ones(7)}, "samples of the kernel.*jnp.interp"),
        ({"kernel": lambda t, s: np.exp(s - t)}, "`kernel` passes a value.*jax.numpy"),
        ({"kernel": lambda t, s: jnp.sqrt(0.5 - s)}, "`kernel`.*not finite at t = 0.50"),
        ({"kernel": lambda t, s: (t - s) ** -0.5}, "`kernel` is not finite.*WeaklySingular"),
        ({"kernel": jg.WeaklySingular(1, lambda a: a), "args": 1.5}, "`alpha`.*out of range"),
    ],
)
def test_bad_input_is_explained(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        invert(**changes)


def test_times_that_float32_cannot_tell_apart():
    with jax.enable_x64(False), pytest.raises(ValueError, match="equal in float32"):
        invert(times=1.7e9 + np.arange(200))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"kernel": 0}, "cannot determine y"),
        ({"kernel": lambda t, s: t - 2 * s}, "cannot determine y"),  # it takes a constant to zero
        ({"kernel": jg.Window(1, start=2)}, "cannot determine y"),
        ({"values": changed(VALUES, slice(150, None), np.nan)}, "cannot determine y on part"),
        ({"values": VALUES - CLEAN, "noise": 100 * NOISE}, "cannot determine y: on much"),
        ({"noise": NOISE / 5}, "larger than the noise"),
        ({"values": -VALUES, "nonnegative": True}, "larger than the noise"),
        ({"strength": 1e-3}, "neighbouring samples are alike"),
        ({"values": changed(VALUES, 80, VALUES[80] + 15 * NOISE)}, "outlier"),
        ({"values": VALUES + 0.1}, "does not fit"),
        ({"kernel": jg.Window(FADING, start=0.3)}, "does not fit"),
        (
            {"kernel": lambda t, s: jnp.where(t - s > 0, (t - s) ** -0.99, 0), "values": CLEAN},
            "too rough",
        ),
    ],
)
def test_a_doubt_is_a_warning(changes, words):
    with pytest.warns(UserWarning, match=words):
        fit = invert(**changes)
    assert not fit.ok


@pytest.mark.parametrize("name", KERNELS)
def test_correlated_noise(name):
    times = np.linspace(0, 1, 1000)
    clean = samples(KERNELS[name], smooth, times)
    values = clean + lfilter([1], [1, -0.5], noisy(clean, 0.01, (20,))[0] - clean)
    with pytest.warns(UserWarning, match="20 of 20 curves.*neighbouring samples are alike"):
        jg.invert(KERNELS[name], times, values)


def test_a_noise_that_is_too_low_is_not_hidden_by_a_curve_through_every_sample():
    with pytest.warns(UserWarning, match="larger than the noise"):
        invert(times=TIMES[::4], values=VALUES[::4], noise=NOISE / 10)


def test_the_band_opens_where_a_dead_time_hides_y():
    kernel = jg.Window(1, start=0.3)
    values = noisy(np.sin(5 * np.maximum(TIMES - 0.3, 0)) / 5, 0.005, (20,))[0]
    with pytest.warns(UserWarning, match="20 of 20 curves.*dead time"):
        fit = jg.invert(kernel, TIMES, values)
    assert np.all(fit.std(1.0) > 20 * fit.std(0.5))
    assert coverage(fit, lambda t: np.cos(5 * t)) > 0.9


def test_the_band_is_honest_when_the_samples_barely_show_any_curvature():
    kernel = jg.Convolution(lambda lag: jnp.exp(6 * lag))  # it drowns all but the earliest y
    with pytest.warns(UserWarning, match="cannot determine y"):
        fit = jg.invert(kernel, TIMES, noisy(samples(kernel, smooth), 0.02, (40,))[0])
    assert coverage(fit, smooth) > 0.9


def test_sound_curves_raise_no_alarm():
    assert invert(values=noisy(CLEAN, 0.01, (20_000,))[0]).ok.all()
    assert not invert(values=np.zeros(200))(TIMES).any()


def test_a_refusal_of_noisy_data_points_here():
    def measured(t):
        return jnp.interp(t, TIMES, VALUES)

    offset = jg.IAE.first_kind(kernel=FADING, rhs=measured, interval=(0, 1))
    assert "`invert`" in jg.solve(offset, throw=False).message
    rough = jg.IAE.first_kind(kernel=FADING, rhs=lambda t: measured(t) - VALUES[0], interval=(0, 1))
    assert "`invert`" in jg.solve(rough, max_elements=50, throw=False).message
    assert "`invert`" in jg.IAE.first_kind.__doc__


def test_a_pulse_in_the_kernel_that_lies_between_all_points_is_a_doubt():
    t = np.linspace(0, 1, 200)
    values = t + 1e-3 * np.random.default_rng(0).normal(size=len(t))
    kernel = jg.Convolution(lambda lag, area: 1 + area * (jnp.abs(lag - 0.3) < 1e-7) / 2e-7)
    assert jg.invert(kernel, t, values, 0.0).ok
    with pytest.warns(UserWarning, match="too rough"):
        assert not jg.invert(kernel, t, values, 1.0).ok
