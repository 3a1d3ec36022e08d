"""Large systems: equations with memory on a grid, whose eigenvectors give the exact solutions.

A feature in time acts on a few modes or on all, so on a fine grid it hides among huge terms.
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from kinds import Kind, draw_feature, feature, growth, integral, kind, order, powers, rate

import jax_galerkin as jg

sys.path.append(str(Path(__file__).parents[1]))  # for when the search runs as a script
from grid_problems import in_modes, laplacian, modes, places, relaxation

SIZE = 48
VECTORS, VALUES = modes(SIZE)
# Sums of these never come near zero, so each component has a size to be measured against.
FEW = [0, 1, 6]
SHARES = np.array([1, 0.2, 0.03])


def like(u, constant):
    return jnp.asarray(constant, u.dtype)


def start(p):
    return like(p["rate"], SHARES @ VECTORS[FEW])


def diffusivity(p):
    return p["coupling"] * 10 ** (-3 * p["other"])


def diffused(t, p):
    return SHARES * jnp.exp(diffusivity(p) * VALUES[FEW] * t) @ VECTORS[FEW]


def forced_rate(t, u, p):
    """The first mode follows `powers`, and the nonlinear term pulls toward the exact solution."""
    exact, mode = 1 + powers(t, p), like(u, VECTORS[0])
    forcing = powers(t, p, -order(p)) - p["coupling"] * like(u, VALUES[0]) * exact
    reaction = p["other"] * ((exact * mode) ** 2 - u * u)
    return p["coupling"] * laplacian(u) + forcing * mode + reaction


def pulsed_rate(t, u, p):
    """The feature is a source in the first mode, with a second that offsets its diffusion."""
    source = feature(t, p) - diffusivity(p) * like(u, VALUES[0]) * integral(t, p)
    return diffusivity(p) * laplacian(u) + source * like(u, VECTORS[0])


def draw_box(random, precision, length=None):
    p = draw_feature(random, precision, length)
    return {name: p[name] for name in ("length", "coupling", "other")} | {
        "left": random.uniform(0, 0.7),
        "wide": random.uniform(0.05, 0.3),
    }


def box(p, xp=jnp):
    """It stands on a floor, so that the sum over all modes has digits at every point."""
    x = xp.asarray(places(SIZE), xp.asarray(p["left"]).dtype)
    return xp.clip(SIZE * (p["wide"] - xp.abs(x - p["left"] - p["wide"])), 0, 1) + 0.01


def half_order(t, p):
    return relaxation(0.5, diffusivity(p) * VALUES, t) * in_modes(box(p, np)) @ VECTORS


def telegraph(t, p):
    """Each mode solves u'' + 3 u' = c λ u with u'(0) = 0."""
    root = np.sqrt(2.25 + diffusivity(p) * VALUES + 0j)
    t = t[:, None]
    waves = np.exp(-1.5 * t) * (np.cosh(root * t) + 1.5 * np.sinh(root * t) / root)
    return waves.real * in_modes(box(p, np)) @ VECTORS


GRIDS = {
    "grid with a switched reaction": kind(
        jg.IAE.caputo,
        lambda t, p: growth(t, p) * diffused(t, p),
        order=1,
        rate=lambda t, u, p: diffusivity(p) * laplacian(u) + rate(t, p) * u,
        y0=start,
    ),
    "grid with a pulsed source": kind(
        jg.IAE.caputo,
        lambda t, p: diffused(t, p) + integral(t, p) * VECTORS[0],
        order=1,
        rate=pulsed_rate,
        y0=start,
    ),
    "fractional grid, forced": kind(
        jg.IAE.caputo,
        lambda t, p: (1 + powers(t, p)) * VECTORS[0],
        order=order,
        rate=forced_rate,
        y0=lambda p: like(p["rate"], VECTORS[0]),
    ),
    "fractional grid, from a box": Kind(
        jg.IAE.caputo,
        {"order": 0.5, "rate": lambda t, u, p: diffusivity(p) * laplacian(u), "y0": box},
        half_order,
        draw_box,
    ),
    "waves on a grid with memory": Kind(
        jg.IAE.with_memory,
        {
            "rate": lambda t, u, m: m,
            "kernel": lambda t, s: jnp.exp(-3 * (t - s)),
            "nonlinearity": lambda s, u, p: diffusivity(p) * laplacian(u),
            "y0": box,
        },
        telegraph,
        draw_box,
    ),
}
