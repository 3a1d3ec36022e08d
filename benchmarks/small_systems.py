"""Small nonlinear systems beside the latest release: first calls, and then warm ones.

Each first call is timed in a process of its own.
"""

import functools
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import released
from timing import duration, once, race, target, use_float64

import jax_galerkin as jg

FAMILY = np.linspace(2.4, 3.6, 256)
RELEASED_AT = np.array([1.0, 0, 0, 0, 0])


def brusselator(package):
    def rate(t, y, b):
        return [1 - (b + 1) * y[0] + y[0] ** 2 * y[1], b * y[0] - y[0] ** 2 * y[1]]

    return package.IAE.caputo(order=0.7, rate=rate, y0=[1.2, 2.8], interval=(0, 5))


def pendulum(package):
    """In Cartesian coordinates, with the rod's force as the last unknown."""
    return package.IAE.nonlinear(
        local=lambda t, u: jnp.append((u - RELEASED_AT)[:4], u[:2] @ u[2:4]),
        kernel=-np.eye(5, 4),
        nonlinearity=lambda s, u, g: [u[2], u[3], -u[4] * u[0], -u[4] * u[1] - g],
        guess=RELEASED_AT,
        interval=(0, 10),
        index=2,
    )


def traced(problem, parameter, package):
    return functools.partial(jax.jit(lambda p: package.solve(problem(package), p)(5.0)), parameter)


def family(package, **options):
    return functools.partial(package.solve_batch, brusselator(package), FAMILY, **options)


# The speed-up that is wanted, the rounds of the race, and the call.
CASES = {
    "Brusselator under jit": (2, 50, functools.partial(traced, brusselator, 3.0)),
    "256 Brusselators": (3, 7, family),
    "the same at rtol = 1e-4": (4, 7, functools.partial(family, rtol=1e-4)),
    "pendulum of index 2": (4, 5, functools.partial(traced, pendulum, 9.81)),
}


def first_call(name, version):
    jax.config.update("jax_enable_x64", True)
    package = released.package(released.LATEST) if version == "released" else jg
    jax.block_until_ready(jnp.ones(1) + 1)  # starts the backend
    print(once(CASES[name][2](package)))


def timed(*arguments):
    command = [sys.executable, __file__, *arguments]
    return float(subprocess.run(command, check=True, capture_output=True).stdout)


def main():
    use_float64()
    warnings.filterwarnings("ignore", "The same code")
    packages = jg, released.package(released.LATEST)
    for name, (least, rounds, prepare) in CASES.items():
        ours, theirs = timed(name, "current"), timed(name, "released")
        target(f"{name}, first: {duration(ours)} / {duration(theirs)}", ours / theirs, most=1.25)
        ours, theirs = race(*map(prepare, packages), rounds=rounds)
        target(f"{name}, warm: {duration(theirs)} / {duration(ours)}", theirs / ours, least=least)


if __name__ == "__main__":
    first_call(*sys.argv[1:]) if sys.argv[1:] else main()
