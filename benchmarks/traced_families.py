"""The default families with `ts`: under `jit`, `grad` and `vmap`, beside the eager call."""

import functools
import sys

import families
import jax
import numpy as np
from timing import duration, once, race, show, target, use_float64

import jax_galerkin as jg


def total(problem, family):
    return jg.solve_batch(problem, family, ts=families.times(problem)).ys.sum()


def mapped(problem, family):
    return jax.vmap(lambda p: jg.solve(problem, p, ts=families.times(problem)).ys)(family).sum()


def measure(name):
    problem, family = getattr(families, name)(jg), families.pairs(families.DEFAULT[name])
    batch = functools.partial(total, problem)
    ways = {
        "eager": batch,
        "jit": jax.jit(batch),
        "grad": jax.jit(jax.value_and_grad(batch)),
        "vmap over solve": jax.jit(functools.partial(mapped, problem)),
    }
    calls = [functools.partial(way, family) for way in ways.values()]
    print(f"{name}, {len(family)} members")
    first, warm = list(map(once, calls)), race(*calls, rounds=4) / len(family)
    for label, cold, member in zip(ways, first, warm, strict=True):
        show(f"{label}: a member, and the first call", f"{duration(member)}, {duration(cold)}")
    target("jit / eager", warm[1] / warm[0], most=2)
    target("grad / eager", warm[2] / warm[0], most=5)
    target("vmap over solve / solve_batch", warm[3] / min(warm[:2]), most=3)


def million():
    problem, family = families.scalar(jg), families.pairs(10**6)
    program = jax.jit(jax.value_and_grad(functools.partial(total, problem))).lower(family).compile()
    print("the gradient of a million members of the scalar family")
    show("a member", duration(once(lambda: program(family)) / len(family)))
    target("work space, in GB", program.memory_analysis().temp_size_in_bytes / 1e9, most=2)


def wide():
    def rate(t, y, b):
        return [1 - (b + 1) * y[0] + y[0] ** 2 * y[1], b * y[0] - y[0] ** 2 * y[1]]

    problem = jg.IAE.caputo(order=0.7, rate=rate, y0=[1.2, 2.8], interval=(0, 5))
    b = np.linspace(2.5, 3.5, 256)
    print("256 Brusselators with b from 2.5 to 3.5")
    for options in ({}, {"n": 8, "rtol": 1e-8}):
        together, alone = race(
            functools.partial(jg.solve_batch, problem, b, **options),
            lambda options=options: [jg.solve(problem, x, **options) for x in b[::16]],
            rounds=3,
        ) / [256, 16]
        label = f"{options or 'no options'}: a member, and a single solve"
        show(label, f"{duration(together)}, {duration(alone)}")


def main():
    use_float64()
    for name in sys.argv[1:] or [*families.DEFAULT, "million", "wide"]:
        measure(name) if name in families.DEFAULT else globals()[name]()
        jax.clear_caches()


if __name__ == "__main__":
    main()
