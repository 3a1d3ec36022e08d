"""Families of equations with exact solutions, each with a switch, a kink or a pulse somewhere.

Everything random comes in through `args`, so each kind compiles once in each precision.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, log, sqrt
from jax.scipy.special import erf, gamma

import jax_galerkin as jg

NONE, SWITCH, KINK, BOX, BELL = range(5)
NARROWEST_BOX, NARROWEST_BELL = 5e-3, {"float64": 6e-4, "float32": 2e-3}


def anywhere(random):
    """A share of the interval. A third of them lie in its first or last percent."""
    if random.random() < 2 / 3:
        return random.uniform(0, 1)
    return abs(random.integers(2) - 10 ** random.uniform(-5, -2))


def draw_feature(random, precision, length=None):
    """Its pulses meet the samples of a scan. Those of `hidden.py` are far narrower."""
    length = length or random.choice([0.5, 1.0, 3.0])
    shape = random.integers(5)
    narrowest = NARROWEST_BELL[precision] if shape == BELL else NARROWEST_BOX
    return {
        "shape": shape,
        "place": length * anywhere(random),
        "width": length * narrowest * 10 ** random.uniform(0, 1),
        "height": random.choice([-0.3, 1])
        * 10 ** random.uniform(-6 * random.integers(2), 0)
        / max(length, 1),
        "rate": random.uniform(-3, 2) / length,
        "coupling": random.uniform(0.1, 2) / length,
        "power": random.uniform(0.3, 2),
        "alpha": random.uniform(0.05, 0.9),
        "other": random.uniform(0.05, 0.9),
        "either": random.integers(2),
        "length": length,
    }


def ramp(x, power):
    return jnp.where(x > 0, jnp.where(x > 0, x, 1) ** power, 0)


def feature(t, p, integrals=0):
    """The feature, or its first or second integral from long before it."""
    x, width = t - p["place"], p["width"]

    def step(x, order):
        return ramp(x, order) / math.factorial(order)

    bell = exp(-((x / width) ** 2) / 2)
    area = width * math.sqrt(math.pi / 2) * (1 + erf(x / width / math.sqrt(2)))
    shapes = [
        0 * x,
        step(x, integrals),
        step(x, integrals + 1),
        step(x, integrals) - step(x - width, integrals),
        [bell, area, x * area + width**2 * bell][integrals],
    ]
    return p["height"] * sum(jnp.where(p["shape"] == i, y, 0) for i, y in enumerate(shapes))


def integral(t, p):
    return feature(t, p, 1) - feature(0 * t, p, 1)


def second_integral(t, p):
    return feature(t, p, 2) - feature(0 * t, p, 2) - t * feature(0 * t, p, 1)


def rate(t, p):
    return p["rate"] + feature(t, p)


def factor(t, p):
    return 1 + feature(t, p)


def growth(t, p):
    return exp(p["rate"] * t + integral(t, p))


def modulated(t, p):
    return factor(t, p) * exp(p["rate"] * (t + integral(t, p)))


def powers(t, p, shift=0):
    """t^power and a later power, or their Riemann-Liouville integral of order `shift`."""

    def term(x, power):
        return gamma(1 + power) / gamma(1 + power + shift) * ramp(x, power + shift)

    later = jnp.where(p["shape"] == NONE, 0, p["height"])
    return term(t, p["power"]) + later * term(t - p["place"], p["power"] + 0.7)


def abel(t, p, alpha):
    return gamma(1 - alpha) * powers(t, p, 1 - alpha)


def without_bell(p):
    return p | {"shape": jnp.where(p["shape"] == BELL, KINK, p["shape"])}


def abel_of_feature(t, p):
    """For a feature that is no bell."""
    x, power = t - p["place"], 1 - p["alpha"]
    step, kink = ramp(x, power), ramp(x, power + 1) / (power + 1)
    shapes = [0 * x, step, kink, step - ramp(x - p["width"], power), kink]
    return p["height"] / power * sum(jnp.where(p["shape"] == i, y, 0) for i, y in enumerate(shapes))


def curved(t, p):
    return 1 + powers(t, p | {"shape": NONE})


def abel_of_curved(t, p):
    power = 1 - p["alpha"]
    return ramp(t, power) / power + abel(t, p | {"shape": NONE}, p["alpha"])


def share_of_curve(t, p):
    return 1 / (1 + abel_of_feature(t, p) / jnp.where(t > 0, abel_of_curved(t, p), 1))


def late(p):
    """The feature, moved so far out that no lag meets it twice."""
    return p | {
        "place": 0.68 * p["length"] + 0.3 * p["place"],
        "width": p["width"] / 2 + 3e-4 * p["length"],
    }


def order(p):
    return jnp.minimum(2 * p["alpha"] + 0.1, p["power"])


def window(p):
    start = jnp.where(p["either"] == 1, p["other"] * p["place"], 0)
    return start, p["place"] + p["width"]


def windowed_growth(t, p):
    """The Neumann series of y = 1 + rate ∫ y over the window."""
    (start, end), total = window(p), 1
    for n in range(1, 36):
        j = np.arange(n + 1)
        signs = np.array([(-1) ** i * math.comb(n, i) / math.factorial(n) for i in j])
        total += p["rate"] ** n * (signs * ramp(t - (n - j) * start - j * end, n)).sum()
    return total


def mixing(p):
    return jnp.array([[1, p["alpha"]], [-p["other"], 1]])


def recent(t, p):
    before = jnp.maximum(t - p["other"] * p["length"], 0)
    return t - before + integral(t, p) - integral(before, p)


class Kind(NamedTuple):
    constructor: Callable
    data: dict
    truth: Callable  # of an array of times, and the parameters in float64
    draw: Callable

    def on(self, length):
        return self.constructor(**self.data, interval=(0, length))


def kind(constructor, exact, **data):
    truth = jax.jit(jax.vmap(lambda t, p: jnp.asarray(exact(t, p)), (0, None)))
    return Kind(constructor, data, truth, draw_feature)


SECOND, FIRST = jg.IAE.second_kind, jg.IAE.first_kind
KINDS = {
    "kernel along s": kind(SECOND, growth, kernel=lambda t, s, p: rate(s, p), rhs=1),
    "kernel along t": kind(
        SECOND, modulated, kernel=lambda t, s, p: p["rate"] * factor(t, p), rhs=factor
    ),
    "kernel along t - s": kind(
        SECOND,
        lambda t, p: 1 + integral(t, late(p)),
        kernel=lambda t, s, p: feature(t - s, late(p)),
        rhs=1,
    ),
    "kernel of t and s": kind(
        SECOND,
        lambda t, p: growth(t, p) * exp(-p["coupling"] * t * t),
        kernel=lambda t, s, p: rate(s, p) * exp(p["coupling"] * (s * s - t * t)),
        rhs=lambda t, p: exp(-p["coupling"] * t * t),
    ),
    "A": kind(
        jg.IAE, modulated, A=lambda t, p: 1 / factor(t, p), kernel=lambda t, s, p: -p["rate"], rhs=1
    ),
    "f": kind(
        SECOND,
        lambda t, p: feature(t, p) + exp(p["rate"] * t),
        kernel=lambda t, s, p: p["rate"],
        rhs=lambda t, p: factor(t, p) - p["rate"] * integral(t, p),
    ),
    "first kind": kind(
        FIRST,
        lambda t, p: (1 + p["coupling"] * t) / factor(t, p),
        kernel=lambda t, s, p: factor(s, p) * exp(p["coupling"] * (s - t)),
        rhs=lambda t: t,
    ),
    "index 1": kind(
        jg.IAE,
        lambda t, p: [growth(t, p), factor(t, p)],
        A=lambda t, p: mixing(p) @ jnp.diag(jnp.array([1, 0])),
        kernel=lambda t, s, p: mixing(p) @ jnp.array([[-rate(s, p), 0], [rate(s, p), 1]]),
        rhs=lambda t, p: mixing(p) @ jnp.array([1, growth(t, p) - 1 + t + integral(t, p)]),
    ),
    "index 2": kind(
        FIRST,
        factor,
        kernel=lambda t, s: t - s,
        rhs=lambda t, p: t * t / 2 + second_integral(t, p),
        index=2,
    ),
    "integro-differential": kind(
        jg.IAE.integro_differential,
        growth,
        B=lambda t, p: rate(t, p) + p["coupling"],
        kernel=lambda t, s, p: -p["coupling"] * rate(s, p),
        rhs=lambda t, p: -p["coupling"],
        y0=1,
    ),
    "Abel": kind(
        jg.IAE,
        powers,
        A=lambda t, p: p["either"],
        kernel=jg.WeaklySingular(1, lambda p: p["alpha"]),
        rhs=lambda t, p: p["either"] * powers(t, p) + abel(t, p, p["alpha"]),
    ),
    "Abel constraint, f": kind(
        FIRST,
        lambda t, p: curved(t, p) + feature(t, without_bell(p)),
        kernel=jg.WeaklySingular(1, lambda p: p["alpha"]),
        rhs=lambda t, p: abel_of_curved(t, p) + abel_of_feature(t, p),
    ),
    "Abel constraint, along s": kind(
        FIRST,
        lambda t, p: curved(t, p) / factor(t, p),
        kernel=jg.WeaklySingular(lambda t, s, p: factor(s, p), lambda p: p["alpha"]),
        rhs=abel_of_curved,
    ),
    "Abel constraint, along t": kind(
        FIRST,
        lambda t, p: curved(t, p) + feature(t, without_bell(p)),
        kernel=jg.WeaklySingular(lambda t, s, p: share_of_curve(t, p), lambda p: p["alpha"]),
        rhs=abel_of_curved,
    ),
    "nonlinear second kind": kind(
        SECOND,
        lambda t, p: 1 / (2 + p["coupling"] * t + integral(t, p)),
        kernel=-1,
        nonlinearity=lambda s, y, p: (p["coupling"] + feature(s, p)) * y * y,
        rhs=0.5,
    ),
    "nonlinear first kind": kind(
        jg.IAE.nonlinear,
        lambda t, p: (2 * p["either"] - 1) * sqrt(factor(t, p)),
        local=lambda t, y, p: -t - integral(t, p),
        kernel=1,
        nonlinearity=lambda s, y: y * y,
        guess=lambda p: (2 * p["either"] - 1) * p["power"],
    ),
    "nonlinear index 2": kind(
        jg.IAE.nonlinear,
        lambda t, p: [growth(t, p), 4 + rate(t, p) * p["length"]],
        local=lambda t, y: [1 - y[0], 0],
        kernel=[[1, 0], [0, 1]],
        nonlinearity=lambda s, y, p: [
            y[0] * (y[1] - 4) / p["length"],
            y[0] ** 2 - growth(s, p) ** 2,
        ],
        guess=[1.2, 0],
        index=2,
    ),
    "with memory": kind(
        jg.IAE.with_memory,
        growth,
        rate=lambda t, y, m, p: rate(t, p) * y + p["coupling"] * (m - (y * y - 1) / 2),
        kernel=lambda t, s, p: rate(s, p),
        nonlinearity=lambda s, y: y * y,
        y0=1,
    ),
    "Caputo": kind(
        jg.IAE.caputo,
        lambda t, p: 1 + powers(t, p),
        order=order,
        rate=lambda t, y, p: (
            powers(t, p, -order(p)) + p["other"] * ((1 + powers(t, p)) ** 2 - y * y)
        ),
        y0=1,
    ),
    "Caputo with a constraint": kind(
        jg.IAE.caputo,
        lambda t, p: [1 + powers(t, p), factor(t, p)],
        order=order,
        rate=lambda t, y, p: powers(t, p, -order(p)) + factor(t, p) - y[1],
        constraint=lambda t, y, p: y[1] ** 3 * y[0] - factor(t, p) ** 3 * (1 + powers(t, p)),
        y0=[1, 2],
    ),
    "window": kind(
        SECOND,
        windowed_growth,
        kernel=jg.Window(lambda t, s, p: p["rate"], lambda p: window(p)[0], lambda p: window(p)[1]),
        rhs=1,
    ),
    "window in a constraint": kind(
        FIRST, factor, kernel=jg.Window(1, end=lambda p: p["other"] * p["length"]), rhs=recent
    ),
    "sum": kind(
        SECOND,
        powers,
        kernel=jg.WeaklySingular(-1, lambda p: p["alpha"])
        + jg.WeaklySingular(-1, lambda p: p["other"])
        + (lambda t, s, p: p["rate"]),
        rhs=lambda t, p: (
            powers(t, p)
            + abel(t, p, p["alpha"])
            + abel(t, p, p["other"])
            - p["rate"] * powers(t, p, 1)
        ),
    ),
    "logarithm": kind(
        SECOND,
        lambda t, p: 1 + p["height"] * t,
        kernel=lambda t, s, p: p["coupling"] * log(t - s),
        rhs=lambda t, p: (
            1
            + p["height"] * t
            - p["coupling"]
            * t
            * ((1 + p["height"] * t / 2) * log(t + 1e-30) - 1 - 0.75 * p["height"] * t)
        ),
    ),
    "cumulative": kind(
        FIRST,
        lambda t, p: factor(t, p) + p["coupling"] * (t + integral(t, p)),
        kernel=lambda t, s, p: exp(p["coupling"] * (s - t)),
        rhs=factor,
        cumulative=True,
    ),
}
