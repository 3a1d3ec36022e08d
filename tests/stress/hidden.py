"""Equations in which something hides from samples, from a wide element, or among larger unknowns.

A third of the draws are round numbers, which fall on edges, on samples and on each other.
"""

import jax.numpy as jnp
import numpy as np
from delays import by_steps
from jax.numpy import exp
from jax.scipy.special import erf
from kinds import Kind, kind
from models import integrate, model, ranges

import jax_galerkin as jg

BOX, BELL, HAT, SECH, LORENTZ = range(5)
# In float32, the rounding of t changes the area of a narrower pulse by more than the tolerance.
NARROWEST = {"float64": 1e-7, "float32": 5e-3}
CAPUTO, SECOND = jg.IAE.caputo, jg.IAE.second_kind


def draw_pulse(random, precision, length=None):
    length = length or random.choice([1.0, 4.0, 168.0])
    p = ranges(place=(0.1, 0.9, 0.25, 0.5, 0.75), rate=(-2, 1, 0))(random)
    share = NARROWEST[precision] ** random.uniform(0.9 if precision == "float32" else 0.4, 1)
    # Both ends of a box are floating-point times, so that its area is exact.
    start, end = (length * np.array([p["place"], p["place"] + share])).astype(precision)
    return {
        "form": random.integers(5),
        "place": start,
        "width": end - start,
        "area": random.choice([-0.5, 1]) * 10 ** random.uniform(-6 * random.integers(2), 0),
        "rate": p["rate"] / length,
        "length": length,
    }


def pulse(t, p):
    x = (t - p["place"]) / p["width"]
    shapes = [
        (x >= 0) & (x < 1),
        exp(-x * x) / np.pi**0.5,
        jnp.maximum(1 - jnp.abs(x), 0),
        0.5 / jnp.cosh(jnp.clip(x, -40, 40)) ** 2,
        2 / np.pi / (1 + x * x) ** 2,
    ]
    return p["area"] / p["width"] * _chosen(p, shapes)


def area_so_far(t, p):
    def primitive(t):
        x = (t - p["place"]) / p["width"]
        near = jnp.clip(x, -1, 1)
        hat, lorentz = near - near * jnp.abs(near) / 2, (jnp.arctan(x) + x / (1 + x * x)) / np.pi
        return _chosen(p, [jnp.clip(x, 0, 1), erf(x) / 2, hat, jnp.tanh(x) / 2, lorentz])

    return p["area"] * (primitive(t) - primitive(0 * t))


def _chosen(p, shapes):
    return sum(jnp.where(p["form"] == i, y, 0) for i, y in enumerate(shapes))


def with_pulse(constructor, exact, **data):
    return kind(constructor, exact, **data)._replace(draw=draw_pulse)


def growth(t, p):
    return exp(p["rate"] * t + area_so_far(t, p))


def late(p):
    """So far out that no lag meets it twice. A Lorentzian's tails would, so it is left out."""
    place, width = 0.6 * p["length"] + 0.3 * p["place"], jnp.minimum(p["width"], p["length"] / 500)
    return p | {"place": place, "width": width, "form": p["form"] % LORENTZ}


def draw_train(random, precision, *_):
    p = ranges(period=(0.5, 30, 1, 24), count=(2, 25, 7, 10), shift=(0, 1, 0, 0.5))(random)
    duty = (30 * NARROWEST[precision]) ** random.uniform(0.5, 1)
    return p | {"duty": duty, "length": p["period"] * p["count"]}


def doses(t, p):
    def total(t):
        turns, part = np.divmod(t / p["period"] + p["shift"], 1)
        return turns + np.minimum(part / p["duty"], 1)

    return 1 + total(t) - total(0)


def dosing(t, y, p):
    is_on = (t + p["shift"] * p["period"]) % p["period"] < p["duty"] * p["period"]
    return is_on / (p["duty"] * p["period"])


KNOTS = np.linspace(0, 1, 8193)


def table(p, xp=jnp):
    knots = xp.asarray(KNOTS, xp.asarray(p["height"]).dtype)
    return knots, xp.cos(3 * knots) + p["height"] * (xp.arange(len(knots)) == p["knot"])


def table_integral(t, p):
    knots, values = table(p, np)
    sums = np.append(0, np.cumsum(np.diff(knots) * (values[1:] + values[:-1]) / 2))
    i = np.minimum(np.searchsorted(knots, t, "right") - 1, len(knots) - 2)
    return 1 + sums[i] + (t - knots[i]) * (values[i] + np.interp(t, knots, values)) / 2


def draw_table(random, *_):
    knot = random.choice([random.integers(len(KNOTS)), 1, 4096, 8191])
    return {"knot": knot, "height": 10 ** random.uniform(-4, 3), "length": 1}


def draw_graze(random, precision, *_):
    depth = 10 ** random.uniform(*((-7, -3) if precision == "float64" else (-3, -2)))
    return ranges(length=(2, 6, 2, np.pi))(random) | {"depth": depth}


def grazed(t, p):
    """The third component adds up by how far sin t exceeds 1 - depth."""
    half = np.arccos(1 - p["depth"])
    x = np.clip(t - np.pi / 2, -half, half)
    excess = np.sin(x) + np.sin(half) - (1 - p["depth"]) * (x + half)
    return np.stack([np.sin(t), np.cos(t), 1 + excess / p["depth"] ** 0.5], axis=1)


def damping(t, p):
    """Its integral falls to -depth in the middle of the interval, and ends at -left."""
    u = t / p["length"]
    return (4 * p["depth"] * (2 * u - 1) - p["left"]) / p["length"]


def slow_passage(t, p):
    u = t / p["length"]
    size = np.exp(4 * p["depth"] * u * (u - 1) - p["left"] * u)
    return p["rest"] + size[:, None] * np.stack([np.cos(p["turn"] * t), np.sin(p["turn"] * t)], 1)


def slow_passage_rate(t, y, p):
    u, v = y - p["rest"]
    return [damping(t, p) * u - p["turn"] * v, p["turn"] * u + damping(t, p) * v]


def delayed_passage(t, p):
    def rate(s, y, past):
        return -(p["start"] + s * p["pace"]) * past[0]

    # Written for y - rest, and scaled so that SciPy's absolute tolerance does not matter.
    return p["rest"] + by_steps(rate, [1.0], lambda s: np.full(1, 1e30), [1e30], t)[:, 0] / 1e30


def draw_delayed_passage(random, *_):
    p = ranges(start=(0.6, 1.3, 0.8, 1), rest=(-2, 2, 0, 2), length=(60, 200, 100))(random)
    return p | {"pace": (np.pi / 2 - p["start"]) * random.uniform(1.3, 2.1) / p["length"]}


def chain_rate(t, y, p, xp=jnp):
    sources = xp.append(y[:-2], y[-2] * (1 + xp.cos(p["turn"] * t)))
    return xp.append(-0.01 * y[0], p["share"] * sources - y[1:])


def chain(size):
    """Each member is fed by a share of the one before, and so is that much smaller."""

    def start(p, xp=jnp):
        return xp.where(xp.arange(size) == 0, 1, p["full"])

    def truth(t, p):
        values = integrate(lambda s, y: chain_rate(s, y, p | {"share": 1}, np), start(p, np), t)
        return values * p["share"] ** np.arange(size)

    def draw(random, precision, *_):
        least = 0.003 if precision == "float64" else 0.05
        bounds = {"turn": (1, 9, 2 * np.pi), "full": (0, 1, 0, 1), "length": (8, 12, 10)}
        return ranges(share=(least, 0.3, least, 0.1), **bounds)(random)

    def y0(p):
        return start(p) * p["share"] ** np.arange(size, dtype=p["share"].dtype)

    return model(CAPUTO, truth, draw, order=1, rate=chain_rate, y0=y0)


def draw_coincidence(random, *_):
    """A step whose time is often that of an edge which moves otherwise."""
    bounds = {"place": (0.2, 1.8, 0.5, 1, 1.5), "delay": (0.3, 1, 0.25, 0.5, 1)}
    p = ranges(rate=(0.2, 1, 1), length=(2, 2), **bounds)(random)
    return p | {name: round(4 * p[name]) / 4 for name in bounds if random.random() < 0.5}


def stepped_delay(t, p):
    def rate(s, y, past):
        return (s > p["place"]) - p["rate"] * past[0]

    return by_steps(rate, [p["delay"]], lambda s: np.ones(1), [1], t, [p["place"]])[:, 0]


def draw_units(random, *_):
    """The unit of time is anything, and the forcing is often switched off."""
    unit = 10.0 ** random.integers(-10, 11)
    p = ranges(rate=(0.5, 2, 1), turn=(20, 200, 100))(random)
    height = random.choice([0, 1e-12, 1])
    return {
        "rate": p["rate"] / unit,
        "turn": p["turn"] / unit,
        "height": height,
        "length": 2 * unit,
    }


def forced(t, p):
    response = p["rate"] / (p["rate"] + 1j * p["turn"]) * p["height"]
    return (response * np.exp(1j * p["turn"] * t)).real + (1 - response.real) * np.exp(
        -p["rate"] * t
    )


HIDDEN = {
    "narrow pulse in a rate": with_pulse(
        CAPUTO, growth, order=1, rate=lambda t, y, p: (p["rate"] + pulse(t, p)) * y, y0=1
    ),
    "narrow pulse along s": with_pulse(
        SECOND, growth, kernel=lambda t, s, p: p["rate"] + pulse(s, p), rhs=1
    ),
    "narrow pulse along t - s": with_pulse(
        SECOND,
        lambda t, p: 1 + area_so_far(t, late(p)),
        kernel=lambda t, s, p: pulse(t - s, late(p)),
        rhs=1,
    ),
    "narrow pulse in B": with_pulse(
        jg.IAE.integro_differential,
        growth,
        B=lambda t, p: p["rate"] + pulse(t, p),
        kernel=0,
        rhs=0,
        y0=1,
    ),
    "narrow pulse in f": with_pulse(
        SECOND,
        lambda t, p: exp(p["rate"] * t) + p["width"] * pulse(t, p),
        kernel=lambda t, s, p: p["rate"],
        rhs=lambda t, p: 1 + p["width"] * (pulse(t, p) - p["rate"] * area_so_far(t, p)),
    ),
    "narrow pulse in y": with_pulse(
        CAPUTO,
        lambda t, p: [t, 1 + area_so_far(t, p)],
        order=1,
        rate=lambda t, y, p: [1, pulse(y[0], p)],
        y0=[0, 1],
    ),
    "periodic doses": model(CAPUTO, doses, draw_train, order=1, rate=dosing, y0=1),
    "spike in a table": model(
        CAPUTO,
        table_integral,
        draw_table,
        order=1,
        rate=lambda t, y, p: jnp.interp(t, *table(p)),
        y0=1,
    ),
    "grazed threshold": model(
        CAPUTO,
        grazed,
        draw_graze,
        order=1,
        rate=lambda t, y, p: [
            y[1],
            -y[0],
            jnp.maximum(y[0] - 1 + p["depth"], 0) / p["depth"] ** 0.5,
        ],
        y0=[0, 1, 1],
    ),
    "slow passage": model(
        CAPUTO,
        slow_passage,
        ranges(
            depth=(2, 40, 10, 25),
            left=(0, 25, 0, 10),
            turn=(3, 20, 2 * np.pi, 10),
            rest=(-2, 2, 0, 1),
            length=(30, 100, 100),
        ),
        order=1,
        rate=slow_passage_rate,
        y0=lambda p: [p["rest"] + 1, p["rest"]],
    ),
    "slow passage with a delay": model(
        jg.IAE.delay,
        delayed_passage,
        draw_delayed_passage,
        rate=lambda t, y, past, p: (p["start"] + t * p["pace"]) * (p["rest"] - past),
        delays=1,
        history=lambda t, p: p["rest"] + 1,
    ),
    "chain of 12": chain(12),
    "chain of 13": chain(13),
    "step beside a delay": model(
        jg.IAE.delay,
        stepped_delay,
        draw_coincidence,
        rate=lambda t, y, past, p: (t > p["place"]) - p["rate"] * past,
        delays=lambda p: p["delay"],
        history=1,
    ),
    "forcing in any units": Kind(
        CAPUTO,
        {
            "order": 1,
            "rate": lambda t, y, p: p["rate"] * (p["height"] * jnp.cos(p["turn"] * t) - y),
            "y0": 1,
        },
        forced,
        draw_units,
    ),
}
