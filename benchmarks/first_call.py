"""The first call, with tracing and compilation, beside that of the released version.

Each is timed in a process of its own.
"""

import subprocess
import sys

import families
import jax
import jax.numpy as jnp
import numpy as np
import released
from timing import duration, once, show, target

P, FAMILY = np.ones(2), families.pairs(200)
CASES = {
    "solve, scalar": (0.5, lambda jg: jg.solve(families.scalar(jg), P)),
    "solve, system": (0.5, lambda jg: jg.solve(families.system(jg), P)),
    "solve_batch, scalar": (0.5, lambda jg: jg.solve_batch(families.scalar(jg), FAMILY)),
    "solve_batch, system": (0.5, lambda jg: jg.solve_batch(families.system(jg), FAMILY)),
    "solve, many elements": (1, lambda jg: jg.solve(families.cosine(jg, 200), P)),
    "gradient, scalar": (
        1,
        lambda jg: jax.jit(jax.grad(lambda p: jg.solve(families.scalar(jg), p)(1.0)))(P),
    ),
}


def brusselator(jg):
    def rate(t, y):
        return [1 - 4 * y[0] + y[0] ** 2 * y[1], 3 * y[0] - y[0] ** 2 * y[1]]

    return jg.solve(jg.IAE.caputo(order=0.7, rate=rate, y0=[1.2, 2.8], interval=(0, 5)))


def abel_system(jg):
    kernel = jg.WeaklySingular(jnp.array([[-1, 1], [-2, -1]]), 0.3)
    return jg.solve(jg.IAE.second_kind(kernel=kernel, rhs=[1, 2], interval=(0, 5)))


def timed(name, version):
    command = [sys.executable, __file__, name, version]
    return float(subprocess.run(command, check=True, capture_output=True).stdout)


def main():
    print(f"jax {jax.__version__}")
    for name, (most, _) in CASES.items():
        theirs, ours = timed(name, "released"), timed(name, "current")
        target(
            f"{name}: {duration(ours)} / {duration(theirs)} at {released.FIRST}",
            ours / theirs,
            most=most,
        )
    nonlinear, linear = timed("brusselator", "current"), timed("abel_system", "current")
    show(
        "the Brusselator, and a linear 2×2 Abel system",
        f"{duration(nonlinear)}, {duration(linear)}",
    )
    target("their ratio", nonlinear / linear, most=2)


def time_one(name, version):
    jax.config.update("jax_enable_x64", True)
    package = released.package() if version == "released" else __import__("jax_galerkin")
    jax.block_until_ready(jnp.ones(1) + 1)  # starts the backend
    call = CASES[name][1] if name in CASES else globals()[name]
    print(once(lambda: call(package)))


if __name__ == "__main__":
    time_one(*sys.argv[1:]) if sys.argv[1:] else main()
