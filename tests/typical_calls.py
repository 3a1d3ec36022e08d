"""The equations whose programs are held to a size, and whose first calls are timed."""

import jax
import jax.numpy as jnp
import numpy as np
from grid_problems import laplacian, places

import jax_galerkin as jg

LINEAR = jg.IAE.second_kind(kernel=lambda t, s, a: -a / (1 + t - s), rhs=1, interval=(0, 5))
GENERAL = jg.IAE.second_kind(
    kernel=lambda t, s, a: -a * jnp.cos(t * s) / (1 + t - s), rhs=1, interval=(0, 3)
)
FRACTIONAL = jg.IAE.caputo(order=0.7, rate=lambda t, y, a: -a * y**2, y0=1, interval=(0, 5))
DELAYED = jg.IAE.delay(
    rate=lambda t, y, past, a: 0.1 * (a * past / (1 + past**10) - y),
    delays=17,
    history=1.2,
    interval=(0, 300),
)
GRID = jg.IAE.caputo(
    order=0.5,
    rate=lambda t, u, a: laplacian(u) + 10 * a * u * (1 - u),
    y0=np.sin(np.pi * places(100)) / 2,
    interval=(0, 1),
)

# Each takes the parameter a, which is 2 in the tests and the benchmark.
CALLS = {
    "linear": lambda a, **options: jg.solve(LINEAR, a, **options),
    "general kernel": lambda a, **options: jg.solve(GENERAL, a, **options),
    "fractional": lambda a, **options: jg.solve(FRACTIONAL, a, **options),
    "delayed": lambda a, **options: jg.solve(DELAYED, a, **options),
    "grid": lambda a, **options: jg.solve(GRID, a, **options),
    "gradient": jax.jit(jax.grad(lambda a: jg.solve(LINEAR, a)(1.0))),
}
