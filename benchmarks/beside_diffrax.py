"""The scalar family and its gradient, beside diffrax on the equivalent ODE at equal error.

With z = ∫ exp(-b (t - s)) y ds, the equation is y = 1 - a z and z' = 1 - (a + b) z.
"""

import functools

import diffrax
import families
import jax
import jax.numpy as jnp
import numpy as np
from timing import duration, once, race, show, target, use_float64

import jax_galerkin as jg

PROBLEM, FAMILY = families.scalar(jg), families.pairs(10_000)
TS = families.times(PROBLEM)
TOLERANCES = 10.0 ** np.arange(-6, -14.1, -0.5)
SOLVERS = [diffrax.Dopri8(), diffrax.Tsit5()]


def ours(family, _):
    return jg.solve_batch(PROBLEM, family, ts=TS).ys


def theirs(solver, family, tolerance):
    def member(p):
        z = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, z, p: 1 - (p[0] + p[1]) * z),
            solver,
            t0=0.0,
            t1=5.0,
            dt0=None,
            y0=0.0,
            args=p,
            saveat=diffrax.SaveAt(ts=TS),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
            max_steps=512,
            throw=False,
        ).ys
        return 1 - p[0] * z

    return jax.vmap(member)(family)


def exact(family, _):
    a, b = family[:, :1], family[:, 1:]
    return (b + a * jnp.exp(-(a + b) * TS)) / (a + b)


def gradient(values):
    return jax.grad(lambda *x: values(*x).sum())


def compare(label, transform):
    truth = transform(exact)(FAMILY, 0.0)

    def error(program, tolerance):
        return float(jnp.abs(program(FAMILY, tolerance) - truth).max() / jnp.abs(truth).max())

    programs = [jax.jit(transform(ours))]
    programs += [jax.jit(transform(functools.partial(theirs, x))) for x in SOLVERS]
    first = [once(functools.partial(x, FAMILY, TOLERANCES[0])) for x in programs]
    reached = error(programs[0], TOLERANCES[0])
    print(label)
    # The error that is asked for by default, and the one that is reached.
    for goal in (1e-8, reached):
        loosest = [
            next((x for x in TOLERANCES if error(program, x) <= goal), TOLERANCES[-1])
            for program in programs
        ]
        calls = [functools.partial(x, FAMILY, y) for x, y in zip(programs, loosest, strict=True)]
        warm = race(*calls, rounds=5) / len(FAMILY)
        for i, name in enumerate(["ours", *(type(x).__name__ for x in SOLVERS)]):
            show(
                f"{name}, error {error(programs[i], loosest[i]):.0e}: a member, and the first call",
                f"{duration(warm[i])}, {duration(first[i])}",
            )
        ratio, name = warm[0] / warm[1:].min(), f"ours / diffrax's best, for an error of {goal:.0e}"
        target(name, ratio, most=1)


def main():
    use_float64()
    compare("values", lambda values: values)
    compare("gradient", gradient)


if __name__ == "__main__":
    main()
