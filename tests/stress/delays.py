"""Delay equations, checked against the method of steps: with SciPy, or in closed form."""

import bisect
import itertools

import jax.numpy as jnp
import numpy as np
from kinds import BOX, KINK, NARROWEST_BOX, SWITCH, anywhere, feature
from models import model, ranges
from scipy.integrate import solve_ivp
from scipy.special import erf, gammaln

import jax_galerkin as jg

REPEATS = 8  # of each delay; later kinks are beyond the order of SciPy's method


def by_steps(rate, delays, history, start, t, rough=()):
    """Each step is no longer than the shortest delay, and so is an ODE. Data are `rough` there."""
    end, choices = t.max(), itertools.product(range(REPEATS), repeat=len(delays))
    kinks = np.add.outer([0, *rough], np.array(list(choices)) @ delays).ravel()
    edges = np.unique(np.concatenate([kinks, np.arange(0, end, min(delays)), [end]]).round(14))
    edges = edges[(edges >= 0) & (edges < end - 1e-13)].tolist()
    pieces, y = [], np.array(start, float)

    def solved(s):
        return pieces[np.clip(bisect.bisect(edges, s) - 1, 0, len(pieces) - 1)](s)

    for low, high in itertools.pairwise([*edges, end]):

        def slope(s, y, low=low, high=high):
            s = np.clip(s, low + 2e-14, high - 2e-14)  # on the inner side of any jump
            return rate(s, y, [history(s - x) if s < x else solved(s - x) for x in delays])

        # Short steps keep the interpolant as good as the steps themselves.
        options = {"rtol": 3e-14, "atol": 1e-15, "max_step": min(delays) / 16}
        piece = solve_ivp(slope, (low, high), y, "DOP853", dense_output=True, **options)
        assert piece.success
        pieces.append(piece.sol)
        y = piece.y[:, -1]
    return np.array([solved(s) for s in t])


def blood_rate(t, y, past, p):
    return p["rate"] * past / (1 + past ** p["power"]) - 0.1 * y


def blood(t, p):
    def history(s):
        return np.array([p["start"] + p["ripple"] * np.sin(s)])

    def rate(s, y, past):
        return blood_rate(s, y, past[0], p)

    return by_steps(rate, [p["delay"]], history, [p["start"] + p["jump"]], t)[:, 0]


def hutchinson(t, p):
    def rate(s, u, past):
        return p["rate"] * (1 - np.exp(past[0]))

    start = np.log([p["start"]])
    return np.exp(by_steps(rate, [p["delay"]], lambda s: start, start, t)[:, 0])


def controller_rate(t, u, past, p):
    return [u[1], -p["rate"] * past[0][0] - 0.5 * past[1][1] - u[0] ** 3]


def controller(t, p):
    """The history of the position has a switch, a kink or a box, which acts at `place`."""

    def history(s):
        x = s + p["delay"] - p["place"]
        shapes = {SWITCH: x > 0, KINK: max(x, 0), BOX: 0 < x <= p["width"]}
        return np.array([1 + p["height"] * shapes.get(int(p["shape"]), 0), 0])

    def rate(s, u, past):
        return controller_rate(s, u, past, p)

    rough = [p["place"], p["place"] + p["width"]]
    return by_steps(rate, [p["delay"], p["other"]], history, [1, p["jump"]], t, rough)


def draw_controller(random, *_):
    bounds = {"delay": (0.5, 1.5, 1), "other": (0.3, 2, 0.5, 1, 2), "jump": (-1, 1, 0)}
    p = ranges(rate=(0.2, 2), length=(2, 6), **bounds)(random)
    return p | {
        "shape": random.integers(4),
        "place": p["delay"] * anywhere(random),
        "width": p["delay"] * NARROWEST_BOX * 10 ** random.uniform(0, 1),
        "height": 10 ** random.uniform(-4, 0),
    }


def linear_series(t, p):
    """D^order y = -rate y(t - delay), with y = 1 before 0. Each step adds one term."""
    steps = np.arange(300)[:, None]
    age = t - steps * p["delay"]

    def power(order):
        logs = order * np.log(np.maximum(age, 1e-300)) - gammaln(order + 1)
        return (-1.0) ** steps * (age >= 0) * np.exp(logs + steps * np.log(p["rate"]))

    terms = p["jump"] * power(steps * p["order"]) - p["rate"] * power((steps + 1) * p["order"])
    return 1 + terms.sum(axis=0)


def draw_linear(random, *_):
    p = ranges(order=(0.3, 1, 0.5, 1), rate=(0.3, 1), jump=(-0.5, 1, 0), length=(1, 3))(random)
    delays = [random.uniform(0.1, 1.5), 10 ** random.uniform(-9, -1), 0]
    p["delay"] = random.choice(delays, p=[0.6, 0.3, 0.1])
    return p | {"place": p["delay"]}


def spike(t, p):
    """One component is a narrow bell. It comes back in the rate of the other, squared."""
    area = (1 + erf((t - p["delay"] - 0.1) / p["width"])) / 2
    return np.stack([np.exp(-(((t - 0.1) / p["width"]) ** 2) / 2), 1 + p["height"] * area], axis=1)


def spike_rate(t, y, past, p):
    x = (t - 0.1) / p["width"]
    return [
        -x * jnp.exp(-(x**2) / 2) / p["width"],
        p["height"] * past[0] ** 2 / p["width"] / np.pi**0.5,
    ]


def draw_spike(random, *_):
    p = ranges(delay=(0.3, 0.85), height=(0.01, 1), length=(1, 1))(random)
    return p | {"width": 10 ** random.uniform(-3.1, -2)}


def relay(t, p):
    """y' = -sign(y(t - delay)) is a triangular wave of that height."""
    phase = (t - p["start"] - p["delay"]) % (4 * p["delay"])
    wave = p["delay"] - np.abs(phase - 2 * p["delay"])
    return np.where(t < p["start"], p["start"] - t, wave)


DELAY = jg.IAE.delay
DELAYS = {
    "Mackey-Glass": model(
        DELAY,
        blood,
        ranges(
            rate=(0.15, 0.3, 0.2),
            power=(4, 12, 10),
            delay=(5, 25, 17),
            start=(0.5, 1.3, 1.2),
            ripple=(0, 0.3, 0),
            jump=(-0.3, 0.3, 0),
            length=(50, 300),
        ),
        rate=blood_rate,
        delays=lambda p: p["delay"],
        history=lambda t, p: p["start"] + p["ripple"] * jnp.sin(t),
        y0=lambda p: p["start"] + p["jump"],
    ),
    "Hutchinson": model(
        DELAY,
        hutchinson,
        ranges(rate=(0.5, 3), delay=(0.7, 1.1, 1), start=(0.05, 2), length=(5, 25)),
        rate=lambda t, y, past, p: p["rate"] * y * (1 - past),
        delays=lambda p: p["delay"],
        history=lambda t, p: p["start"],
    ),
    "two delays": model(
        DELAY,
        controller,
        draw_controller,
        rate=controller_rate,
        delays=lambda p: [p["delay"], p["other"]],
        history=lambda t, p: [1 + feature(t + p["delay"], p), 0],
        y0=lambda p: [1, p["jump"]],
    ),
    "fractional delay": model(
        DELAY,
        linear_series,
        draw_linear,
        rate=lambda t, y, past, p: -p["rate"] * past,
        delays=lambda p: p["delay"],
        history=1,
        order=lambda p: p["order"],
        y0=lambda p: 1 + p["jump"],
    ),
    "delayed spike": model(
        DELAY, spike, draw_spike, rate=spike_rate, delays=lambda p: p["delay"], history=[0, 1]
    ),
    "delayed relay": model(
        DELAY,
        relay,
        ranges(delay=(0.3, 1, 1), start=(0.1, 1, 0.5), length=(3, 10)),
        rate=lambda t, y, past: -jnp.sign(past),
        delays=lambda p: p["delay"],
        history=lambda t, p: p["start"],
    ),
}
