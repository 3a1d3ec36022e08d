"""Pulses that move y by a few times the tolerance, which the random search seldom draws.

A taller pulse is plain to see and a fainter one is harmless, so these are the hardest to catch.
"""

import numpy as np
import pytest
from jax.numpy import exp, sqrt
from jax.scipy.special import erf
from kinds import BELL, NARROWEST_BELL
from search import EQUATIONS, error_over_tolerance

import jax_galerkin as jg

pytestmark = pytest.mark.slow


def times_around(place, width):
    return np.append(np.linspace(0, 1, 21), place + width * np.linspace(-4, 6, 41)).clip(0, 1)


@pytest.mark.parametrize(
    ("name", "rtol", "pulse"),
    [
        (
            "nonlinear second kind",
            0.000469,
            {"place": 0.794, "width": 0.00402, "height": 0.263, "coupling": 1.27},
        ),
        (
            "grid with a switched reaction",
            0.000372,
            {
                "place": 0.445,
                "width": 0.00941,
                "height": -0.246,
                "rate": 1.49,
                "coupling": 1.16,
                "other": 0.0618,
            },
        ),
        (
            "kernel along t",
            0.000237,
            {"place": 0.704, "width": 0.00805, "height": -0.000421, "rate": 1.22},
        ),
    ],
)
def test_a_pulse_whose_foot_meets_a_node(name, rtol, pulse):
    kind = EQUATIONS[name]
    fixed = kind.draw(np.random.default_rng(0), "float32", 1.0) | pulse | {"shape": BELL}
    # The mesh moves a little with the processor's rounding, so nearby places are tried too.
    for place in pulse["place"] + pulse["width"] * np.linspace(-1, 1, 41):
        p = {key: np.float32(value) for key, value in (fixed | {"place": place}).items()}
        t = times_around(place, pulse["width"])
        truth = np.asarray(kind.truth(t, {key: float(value) for key, value in p.items()}))
        values = jg.solve(kind.on(1.0), p, rtol=rtol)(t.astype(np.float32))
        assert error_over_tolerance(values, truth, rtol) <= 1, place


def bell(t, p):
    return p["height"] * exp(-(((t - p["place"]) / p["width"]) ** 2) / 2)


def half_derivative_of_bell(t, p):
    """∫ f'(s) / √(t - s) ds / π over eight widths on each side of the peak, with s = t - u²."""
    low, high = (np.sqrt(np.maximum(t - p["place"] + x * p["width"], 0)) for x in (-8, 8))
    nodes, weights = np.polynomial.legendre.leggauss(80)
    s = t - (low + (high - low) * (nodes[:, None] + 1) / 2) ** 2
    return (high - low) * (weights @ ((p["place"] - s) / p["width"] ** 2 * bell(s, p))) / np.pi


ABEL = jg.IAE.first_kind(
    kernel=jg.WeaklySingular(1, 0.5), rhs=lambda t, p: 2 * sqrt(t) + bell(t, p), interval=(0, 1)
)


@pytest.mark.parametrize(
    ("dtype", "rtol", "width", "places"),
    [
        (np.float32, 3e-4, 6e-3, np.linspace(0.1, 0.9, 40)),
        (np.float64, 1e-8, 1e-3, np.geomspace(0.01, 0.2, 40)),
    ],
    ids=["across several samples", "beside the power at the start"],
)
def test_a_pulse_that_an_abel_constraint_magnifies(dtype, rtol, width, places):
    for place in places:
        p = {"place": dtype(place), "width": dtype(width), "height": dtype(8 * rtol * width**0.5)}
        t = times_around(place, width).astype(dtype)
        truth = 1 + half_derivative_of_bell(t.astype(float), p)
        assert np.abs(truth - 1).max() > 2 * rtol
        assert error_over_tolerance(jg.solve(ABEL, p, rtol=rtol)(t), truth, rtol) <= 1, place


def area_of_bell(t, p):
    x = (t - p["place"]) / p["width"]
    return p["height"] * p["width"] * np.sqrt(np.pi / 2) * (1 + erf(x / np.sqrt(2)))


GROWTH_WITH_BELL = {
    "second kind": jg.IAE.second_kind(
        kernel=1, rhs=lambda t, p: 1 + bell(t, p) - area_of_bell(t, p), interval=(0, 1)
    ),
    "first kind": jg.IAE.first_kind(
        kernel=1, rhs=lambda t, p: exp(t) - 1 + area_of_bell(t, p), interval=(0, 1)
    ),
}


@pytest.mark.parametrize("name", GROWTH_WITH_BELL)
def test_the_narrowest_pulse_wherever_it_falls_between_the_samples(name):
    rtol, width = 1e-6, NARROWEST_BELL["float64"]
    for place in np.linspace(0.02, 0.2, 400):
        p = {"place": place, "width": width, "height": 1.2 * rtol * np.e}
        t = times_around(place, width)
        error = jg.solve(GROWTH_WITH_BELL[name], p, rtol=rtol)(t) - np.exp(t) - bell(t, p)
        assert np.abs(error).max() <= rtol * np.e, place
