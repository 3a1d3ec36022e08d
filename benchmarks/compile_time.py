"""The first call, with tracing and compilation, and what unused elements cost."""

import functools

import jax.numpy as jnp
import numpy as np
from families import SCALAR, SYSTEM
from timing import duration, once, race, show, target, use_float64

import jax_galerkin as jg

INDEX_THREE = jg.IAE(
    A=lambda t: [[0, 1, 0], [0, -2 * t, 1], [0, 0, 0]],
    kernel=lambda t, s: [[1, 0, 0], [0, -1, 0], [0, -2 * t, 1]],
    rhs=lambda t: [t**3, t**3 * jnp.exp(-t), t**3 * jnp.cos(t)],
    interval=(0, 1),
    index=3,
)


def main():
    use_float64()
    p = np.ones(2)
    for name, call in {
        "scalar, n = 20": lambda: jg.solve(SCALAR, p, n=20),
        "scalar, to a tolerance": lambda: jg.solve(SCALAR, p),
        "system, n = 12": lambda: jg.solve(SYSTEM, p, n=12),
        "system, 10 elements": lambda: jg.solve(SYSTEM, p, n=6, mesh=10),
        "system, 1000 elements": lambda: jg.solve(SYSTEM, p, n=6, mesh=1000),
        "system, to a tolerance": lambda: jg.solve(SYSTEM, p),
        "index 3, to a tolerance": lambda: jg.solve(INDEX_THREE),
    }.items():
        show(name, duration(once(call) - once(call)))
    target("index 3, n = 16, in seconds", once(lambda: jg.solve(INDEX_THREE, n=16)), most=10)

    rooms = (10, 1000, 10_000)
    calls = [functools.partial(jg.solve, SCALAR, p, max_elements=room) for room in rooms]
    for room, time in zip(rooms, race(*calls, rounds=50), strict=True):
        show(f"warm scalar solve, max_elements = {room}", duration(time))


if __name__ == "__main__":
    main()
