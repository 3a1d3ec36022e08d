"""Equations with memory on a grid, with only a tolerance given.

Compile time and memory are measured in a process of their own for each size.
"""

import functools
import itertools
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from timing import duration, once, show, target, use_float64

import jax_galerkin as jg

ORDER, GROWTH, RTOL = 0.5, 20, 1e-6
SIZES = (100, 1000, 10_000)


def laplacian(u):
    """On (0, 1) with zero ends, along the first axis."""
    ends = jnp.zeros_like(u[:1])
    neighbours = jnp.concatenate([u[1:], ends]) + jnp.concatenate([ends, u[:-1]])
    return (neighbours - 2 * u) * (len(u) + 1) ** 2


def bump(size):
    return np.sin(np.pi * np.arange(1, size + 1) / (size + 1)) / 2


def fisher(y0, diffusion=laplacian):
    return jg.IAE.caputo(
        order=ORDER, rate=lambda t, u: diffusion(u) + GROWTH * u * (1 - u), y0=y0, interval=(0, 1)
    )


def on_square(u):
    u = u.reshape(32, 32)
    return (laplacian(u) + laplacian(u.T).T).ravel() / 2


def fractional_laplacian(size):
    """The second difference to the power 0.75, which is dense."""
    second = (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)) * (size + 1) ** 2
    values, vectors = np.linalg.eigh(second)
    matrix = vectors * values**0.75 @ vectors.T
    return lambda u: -matrix @ u


def solving(*parts):
    return functools.partial(jg.solve, fisher(*parts), rtol=RTOL)


def one_size(size):
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jnp.ones(1) + 1)  # starts the backend
    call = solving(bump(size))
    first, warm = once(call), min(once(call), once(call))
    print(first - warm, warm, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)


def main():
    use_float64()
    results = {}
    for size in SIZES:
        run = subprocess.run([sys.executable, __file__, str(size)], check=True, capture_output=True)
        compiling, warm, memory = results[size] = [float(x) for x in run.stdout.split()]
        figures = f"{duration(compiling)}, {duration(warm)}, {memory:.2g} GB"
        show(f"{size} points: compiling, warm, peak memory", figures)
    for small, large in itertools.pairwise(SIZES):
        target(f"time for {large} over {small}", results[large][1] / results[small][1], most=15)
    target(f"GB for {SIZES[-1]}", results[SIZES[-1]][2], most=4)
    show(
        f"compiling for {SIZES[-1]} over {SIZES[0]}",
        f"{results[SIZES[-1]][0] / results[SIZES[0]][0]:.2g}",
    )


if __name__ == "__main__":
    one_size(int(sys.argv[1])) if sys.argv[1:] else main()
