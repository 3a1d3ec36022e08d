"""The equations that are timed. Each takes the package, so that two versions can be compared."""

import jax.numpy as jnp
import numpy as np


def scalar(jg):
    kernel = jg.Convolution(lambda lag, p: -p[0] * jnp.exp(-p[1] * lag))
    return jg.IAE.second_kind(kernel=kernel, rhs=1.0, interval=(0, 5))


def system(jg):
    return jg.IAE(
        A=[[1, 0], [0, 0]],
        kernel=lambda t, s, p: [
            [p[0] * (t + s), jnp.exp(-p[1] * (t - s))],
            [s - p[0] * t**2, 1 + p[1] * (t + s)],
        ],
        rhs=lambda t, p: [jnp.cos(p[0] * t), p[1] * jnp.sin(t)],
        interval=(0, 1),
    )


def abel(jg):
    kernel = jg.WeaklySingular(lambda t, s, p: -p[0], 0.5)
    return jg.IAE.second_kind(kernel=kernel, rhs=1.0, interval=(0, 1))


def ringing(jg):
    kernel = jg.Convolution(lambda lag, p: -25 * p[0] * lag * jnp.exp(-p[1] * lag / 100))
    return jg.IAE.second_kind(kernel=kernel, rhs=1.0, interval=(0, 10))


def renewal(jg):
    """Its imported cases change on day 20, which is a breakpoint."""
    kernel = jg.Convolution(lambda lag, p: 1.3 * p[1] * lag * jnp.exp(-lag / 2) / 4)
    return jg.IAE.second_kind(
        kernel=kernel, rhs=lambda t, p: jnp.where(t < 20, 1, p[0]), interval=(0, 60)
    )


def delayed(jg):
    """Mackey and Glass's equation, with a delay from 15 to 18 for each member."""
    return jg.IAE.delay(
        rate=lambda t, y, past: 0.2 * past / (1 + past**10) - 0.1 * y,
        delays=lambda p: 13.5 + 3 * p[0],
        history=1.2,
        interval=(0, 300),
    )


def cosine(jg, length=2000):
    kernel = jg.Convolution(lambda lag, p: -p[0] * lag)
    return jg.IAE.second_kind(kernel=kernel, rhs=1.0, interval=(0, length))


def scalar_solution(t, a, b):
    return (b + a * np.exp(-(a + b) * t)) / (a + b)


def pairs(count):
    return np.random.default_rng(0).uniform(0.5, 1.5, (count, 2))


def times(problem):
    return np.linspace(0, problem.interval[1], 11)[1:]


DEFAULT = {"scalar": 10_000, "system": 10_000, "abel": 1000, "ringing": 10_000}  # with their sizes
