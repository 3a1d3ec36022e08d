"""Models with real dynamics: troughs, cycles, stiffness, switches in y and constrained motion.

Each is checked against a closed form, or against SciPy on an equivalent ODE. Where a component
passes through a trough, that ODE is for its logarithm.
"""

import jax.numpy as jnp
import numpy as np
from kinds import Kind, anywhere
from scipy.integrate import solve_ivp
from scipy.special import gamma, rgamma

import jax_galerkin as jg

GRAVITY = 9.81


def integrate(rate, start, t, crossing=None):
    """With a `crossing(u)`, `rate` takes its sign too, and each smooth piece is solved apart."""
    values, now, u = np.empty((len(t), len(start))), 0.0, np.array(start, float)
    side = () if crossing is None else (np.sign(crossing(u)),)
    while now < t.max():

        def event(_, u, *side):
            return crossing(u) if side else 1

        event.terminal, event.direction = True, -sum(side)
        options = {"rtol": 3e-14, "atol": 1e-15, "dense_output": True, "events": event}
        piece = solve_ivp(rate, (now, t.max()), u, "DOP853", args=side, **options)
        assert piece.success
        if (inside := (t >= now) & (t <= piece.t[-1])).any():
            values[inside] = piece.sol(t[inside]).T
        now, u, side = piece.t[-1], piece.y[:, -1], tuple(-x for x in side)
    return values


def mittag_leffler(a, b, z):
    """By its series, which serves for |z| below 1, and for a few times that from a = 0.8 on."""
    return np.polynomial.polynomial.polyval(z, rgamma(a * np.arange(400 if a < 0.8 else 100) + b))


def ranges(**bounds):
    """Draws from (low, high). Any further numbers are round values, for a third of the draws."""

    def one(random, low, high, *round_values):
        if round_values and random.random() < 1 / 3:
            return random.choice(round_values)
        return random.uniform(low, high)

    return lambda random, *_: {name: one(random, *each) for name, each in bounds.items()}


def delayed_logistic(t, p):
    def rate(_, u):
        return [p["rate"] * (1 - u[2]), np.exp(u[0]) - u[1], u[1] - u[2]]

    return np.exp(integrate(rate, [np.log(p["start"]), 0, 0], t)[:, 0])


def predation(t, p):
    def rate(_, u):
        return [1 - np.exp(u[1]), p["rate"] * (np.exp(u[0]) - 1)]

    return np.exp(integrate(rate, np.log([p["start"], 1]), t))


def predation_rate(t, u, p):
    return [u[0] * (1 - u[1]), p["rate"] * u[1] * (u[0] - 1)]


def waves(t, p):
    def rate(_, u):
        infected = np.exp(u[1])
        return [
            p["waning"] * u[2] - p["rate"] * u[0] * infected,
            p["rate"] * u[0] - 1,
            infected - p["waning"] * u[2],
        ]

    u = integrate(rate, [0.99, np.log(0.01), 0], t)
    return np.stack([u[:, 0], np.exp(u[:, 1])], axis=1)


def dip(t, p):
    """y' = r(t) y, where r goes from falling to rising, and has a small kink."""
    bend = np.maximum(t - p["place"], 0) ** 2 / 2
    return np.exp(4 * p["depth"] * t * (t - 1) + 10 ** p["kink"] * bend)


def draw_dip(random, *_):
    return ranges(depth=(1, 16), kink=(-7, 1), length=(1, 1))(random) | {"place": anywhere(random)}


def van_der_pol(t, p):
    def rate(_, u):
        return [u[1], p["stiffness"] * (1 - u[0] ** 2) * u[1] - u[0]]

    return integrate(rate, [p["start"], 0], t)


def friction(t, p):
    def rate(_, u, side):
        return [u[1], -u[0] - p["friction"] * side]

    return integrate(rate, [1, p["start"]], t, lambda u: u[1])


def elastic_stop(t, p):
    def rate(_, u, side):
        return [u[1], -u[0] - p["stiffness"] * (u[0] - p["gap"]) * (side > 0)]

    return integrate(rate, [0, p["start"]], t, lambda u: u[0] - p["gap"])


def elastic_stop_rate(t, u, p):
    return [u[1], -u[0] - p["stiffness"] * jnp.maximum(u[0] - p["gap"], 0)]


def draw_relaxation(random, *_):
    p = ranges(order=(0.01, 1.95, 0.5, 1, 1, 1.5), start=(-1, 2, 0), height=(-1, 1, 0, 1))(random)
    length, strongest = random.choice([1.0, 5.0]), 0.8 if p["order"] < 0.81 else 4
    return p | {
        "rate": random.uniform(0, strongest) / length ** p["order"],
        "place": length * anywhere(random),
        "step": random.integers(2),
        "length": length,
    }


def forced_relaxation(t, p):
    a, x = p["order"], np.maximum(t - p["place"], 0)
    power = a + 1 - p["step"]
    forced = x**power * mittag_leffler(a, power + 1, -p["rate"] * x**a)
    free = p["start"] * mittag_leffler(a, 1, -p["rate"] * t**a)
    return free + t**a * mittag_leffler(a, a + 1, -p["rate"] * t**a) + p["height"] * forced


def forced_relaxation_rate(t, y, p):
    x = t - p["place"]
    return 1 - p["rate"] * y + p["height"] * jnp.where(p["step"] == 1, x > 0, jnp.maximum(x, 0))


def draw_threshold(random, *_):
    p = ranges(order=(0.6, 1.95, 1), height=(0, 1), length=(1, 1))(random)
    return p | {"level": anywhere(random) ** p["order"] / gamma(1 + p["order"])}


def threshold(t, p):
    a = p["order"]
    crossed = (p["level"] * gamma(1 + a)) ** (1 / a)
    return (t**a + p["height"] * np.maximum(t - crossed, 0) ** a) / gamma(1 + a)


def swing(t, p):
    def rate(_, u):
        return [u[1], -GRAVITY / p["rod"] * np.sin(u[0])]

    (angle, speed), rod = integrate(rate, [p["angle"], 0], t).T, p["rod"]
    x, y = rod * np.sin(angle), -rod * np.cos(angle)
    return np.stack([x, y, -y * speed, x * speed, speed**2 - GRAVITY * y / rod**2], axis=1)


def pendulum(index):
    """In Cartesian coordinates, with the rod's force as the last unknown."""

    def released(p):
        return p["rod"] * jnp.array([jnp.sin(p["angle"]), -jnp.cos(p["angle"]), 0, 0, 0])

    def local(t, u, p):
        constraint = u[:2] @ u[2:4] if index == 2 else u[:2] @ u[:2] - p["rod"] ** 2
        return jnp.append((u - released(p))[:4], constraint)

    return model(
        jg.IAE.nonlinear,
        swing,
        ranges(angle=(0.5, 2.6, np.pi / 2), rod=(0.5, 2, 1), length=(1, 6)),
        local=local,
        kernel=-np.eye(5, 4, dtype=np.int8),
        nonlinearity=lambda s, u: [u[2], u[3], -u[4] * u[0], -u[4] * u[1] - GRAVITY],
        guess=released,
        index=index,
    )


def model(constructor, truth, draw, **data):
    return Kind(constructor, data, truth, draw)


CAPUTO, SECOND = jg.IAE.caputo, jg.IAE.second_kind
PREDATION = ranges(start=(2, 28, 15), rate=(0.5, 2, 1), length=(10, 40))
ELASTIC_STOP = ranges(stiffness=(1, 300, 0, 50), gap=(0.1, 0.9, 0.5), start=(1, 2), length=(2, 9))
MODELS = {
    "trough with memory": model(
        jg.IAE.with_memory,
        delayed_logistic,
        ranges(rate=(2, 6, 4.5), start=(0.1, 0.9, 0.5), length=(6, 14)),
        rate=lambda t, y, m, p: p["rate"] * y * (1 - m),
        kernel=lambda t, s: (t - s) * jnp.exp(s - t),
        nonlinearity=lambda s, y: y,
        y0=lambda p: p["start"],
    ),
    "predation": model(
        SECOND,
        predation,
        PREDATION,
        kernel=[[1, 0], [0, 1]],
        nonlinearity=predation_rate,
        rhs=lambda t, p: [p["start"], 1],
    ),
    "predation as Caputo": model(
        CAPUTO, predation, PREDATION, order=1, rate=predation_rate, y0=lambda p: [p["start"], 1]
    ),
    "epidemic waves": model(
        jg.IAE.with_memory,
        waves,
        ranges(rate=(2, 5), waning=(0.003, 0.03), length=(100, 300)),
        rate=lambda t, u, m, p: [
            p["waning"] * m - p["rate"] * u[0] * u[1],
            (p["rate"] * u[0] - 1) * u[1],
        ],
        kernel=lambda t, s, p: jnp.exp(p["waning"] * (s - t)),
        nonlinearity=lambda s, u: u[1],
        y0=[0.99, 0.01],
    ),
    "linear trough": model(
        SECOND,
        dip,
        draw_dip,
        kernel=lambda t, s, p: (
            4 * p["depth"] * (2 * s - 1) + 10 ** p["kink"] * jnp.maximum(s - p["place"], 0)
        ),
        rhs=1,
    ),
    "near a blow-up": model(
        SECOND,
        lambda t, p: 1 / (1 - t),
        lambda random, *_: {"length": 1 - 10 ** random.uniform(-10, -1), "one": 1},
        kernel=1,
        nonlinearity=lambda s, y: y * y,
        rhs=1,
    ),
    "relaxation oscillations": model(
        CAPUTO,
        van_der_pol,
        ranges(stiffness=(0.5, 20, 1), start=(0.1, 2.5, 2), length=(5, 25)),
        order=1,
        rate=lambda t, u, p: [u[1], p["stiffness"] * (1 - u[0] ** 2) * u[1] - u[0]],
        y0=lambda p: [p["start"], 0],
    ),
    "dry friction": model(
        CAPUTO,
        friction,
        ranges(friction=(0, 0.1, 0, 0.1), start=(0.001, 1, 0.5), length=(1, 9)),
        order=1,
        rate=lambda t, u, p: [u[1], -u[0] - p["friction"] * jnp.sign(u[1])],
        y0=lambda p: [1, p["start"]],
    ),
    "elastic stop": model(
        SECOND,
        elastic_stop,
        ELASTIC_STOP,
        kernel=[[1, 0], [0, 1]],
        nonlinearity=elastic_stop_rate,
        rhs=lambda t, p: [0, p["start"]],
    ),
    "elastic stop as Caputo": model(
        CAPUTO,
        elastic_stop,
        ELASTIC_STOP,
        order=1,
        rate=elastic_stop_rate,
        y0=lambda p: [0, p["start"]],
    ),
    "forced relaxation": model(
        CAPUTO,
        forced_relaxation,
        draw_relaxation,
        order=lambda p: p["order"],
        rate=forced_relaxation_rate,
        y0=lambda p: p["start"],
    ),
    "fractional threshold": model(
        CAPUTO,
        threshold,
        draw_threshold,
        order=lambda p: p["order"],
        rate=lambda t, y, p: 1 + p["height"] * (y > p["level"]),
        y0=0,
    ),
    "pendulum of index 2": pendulum(2),
    "pendulum of index 3": pendulum(3),
}
