"""The default families beside the latest release: warm eager calls, and first calls.

Each first call is timed in a process of its own. The release has no `ts`, so neither side uses it.
"""

import functools
import subprocess
import sys

import families
import jax
import jax.numpy as jnp
import released
from timing import duration, once, race, target, use_float64

import jax_galerkin as jg

WAYS = {"eager": lambda f: f, "jit": jax.jit, "grad": lambda f: jax.jit(jax.grad(f))}
# A trace compiles more ways to solve for a larger family.
FIRST_CALLS = [("scalar", way, size) for way in ("jit", "grad") for size in (10, 100, 1000)]
FIRST_CALLS += [(name, "eager", 1000) for name in families.DEFAULT]


def first_call(version, name, way, size):
    jax.config.update("jax_enable_x64", True)
    package = released.package(released.LATEST) if version == "released" else jg
    problem, family = getattr(families, name)(package), families.pairs(int(size))
    jax.block_until_ready(jnp.ones(1) + 1)  # starts the backend
    print(once(lambda: WAYS[way](lambda p: package.solve_batch(problem, p)(1.0).sum())(family)))


def timed(*arguments):
    command = [sys.executable, __file__, *map(str, arguments)]
    return float(subprocess.run(command, check=True, capture_output=True).stdout)


def compare(label, ours, theirs, most):
    times = f"{duration(ours)} / {duration(theirs)} at {released.LATEST}"
    target(f"{label}: {times}", ours / theirs, most=most)


def main():
    use_float64()
    for name, size in families.DEFAULT.items():
        calls = [
            functools.partial(x.solve_batch, getattr(families, name)(x), families.pairs(size))
            for x in (jg, released.package(released.LATEST))
        ]
        compare(f"{name}, a member", *race(*calls, rounds=5) / size, most=1)
    for case in FIRST_CALLS:
        label = "first call, {}, {}, {} members".format(*case)
        compare(label, timed("current", *case), timed("released", *case), most=1.25)


if __name__ == "__main__":
    first_call(*sys.argv[1:]) if sys.argv[1:] else main()
