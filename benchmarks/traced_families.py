"""The default families with `ts`: under `jit`, `grad` and `vmap`, beside the eager call."""

import functools
import sys

import families
import jax
import jax.numpy as jnp
import numpy as np
from timing import duration, once, race, show, target, use_float64

import jax_galerkin as jg


def total(problem, family, **options):
    return jg.solve_batch(problem, family, ts=families.times(problem), **options).ys.sum()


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


def renewal():
    values = functools.partial(total, families.renewal(jg), breakpoints=[20])
    ways = [values, jax.jit(values), jax.jit(jax.grad(values))]
    warm = race(*(functools.partial(x, families.pairs(10_000)) for x in ways), rounds=4) / 10_000
    print("10,000 renewal equations with a breakpoint")
    show("a member: eager, jit and grad", ", ".join(map(duration, warm)))
    target("grad / jit", warm[2] / warm[1], most=4)


def one_solver():
    values = functools.partial(total, families.scalar(jg))
    print("2000 of the scalar family: a member, and the first call")
    for name, way in {"jit": jax.jit, "grad": lambda f: jax.jit(jax.grad(f))}.items():
        for options in ({}, {"chunk_size": 1}):
            call = functools.partial(
                way(functools.partial(values, **options)), families.pairs(2000)
            )
            first, warm = once(call), race(call, rounds=3)[0] / 2000
            show(f"{name}, {options or 'no options'}", f"{duration(warm)}, {duration(first)}")


def patients():
    """Each has its own two infusions and sampling times."""

    def rate(t, y, p):
        infusion = jnp.sum(jnp.array([1, -1, 1, -1]) * (t > p["switches"]))
        return [infusion - p["uptake"] * y[0], p["uptake"] * y[0] - 0.2 * y[1]]

    problem = jg.IAE.caputo(order=1, rate=rate, y0=[0, 0], interval=(0, 24))
    pace, uptake = families.pairs(1000).T
    times = {"switches": np.outer(pace, [1, 2, 8, 9]), "hours": np.outer(pace, [1, 4, 12])}

    def values(uptake):
        own = {"ts": lambda p: p["hours"], "breakpoints": lambda p: p["switches"]}
        return jg.solve_batch(problem, times | {"uptake": uptake}, **own).ys.sum()

    print("1000 patients: a member, and the first call")
    for name, way in {"eager": values, "grad": jax.jit(jax.grad(values))}.items():
        call = functools.partial(way, uptake)
        first, warm = once(call), race(call, rounds=3)[0] / 1000
        show(name, f"{duration(warm)}, {duration(first)}")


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
    for name in sys.argv[1:] or [
        *families.DEFAULT,
        "million",
        "renewal",
        "one_solver",
        "patients",
        "wide",
    ]:
        measure(name) if name in families.DEFAULT else globals()[name]()
        jax.clear_caches()


if __name__ == "__main__":
    main()
