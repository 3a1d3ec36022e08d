"""The equations that are timed."""

import jax.numpy as jnp
import numpy as np

import jax_galerkin as jg

SCALAR = jg.IAE.second_kind(
    kernel=jg.Convolution(lambda lag, p: -p[0] * jnp.exp(-p[1] * lag)), rhs=1.0, interval=(0, 5)
)

SYSTEM = jg.IAE(
    A=[[1, 0], [0, 0]],
    kernel=lambda t, s, p: [
        [p[0] * (t + s), jnp.exp(-p[1] * (t - s))],
        [s - p[0] * t**2, 1 + p[1] * (t + s)],
    ],
    rhs=lambda t, p: [jnp.cos(p[0] * t), p[1] * jnp.sin(t)],
    interval=(0, 1),
)


def scalar_solution(t, a, b):
    return (b + a * np.exp(-(a + b) * t)) / (a + b)


def pairs(count):
    return np.random.default_rng(0).uniform(0.5, 1.5, (count, 2))
