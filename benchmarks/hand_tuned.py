"""Calls with a chosen n or mesh, beside the released version."""

import families
import jax
import numpy as np
import released
from timing import duration, race, target, use_float64

import jax_galerkin

NOISE = 1.1  # of a ratio within one run


def calls(jg):
    family, scalar, system = families.pairs(10_000), families.scalar(jg), families.system(jg)
    cosine, ringing, bare = (
        families.cosine(jg),
        families.ringing(jg),
        {"method": "direct", "estimate": False},
    )
    gradient = jax.jit(jax.grad(lambda p: jg.solve_batch(system, p, n=12, **bare)(1.0).sum()))
    return {
        "scalar family, n = 20": lambda: jg.solve_batch(scalar, family, n=20),
        "system family, n = 12": lambda: jg.solve_batch(system, family, n=12),
        "the same, direct with estimate=False": lambda: jg.solve_batch(
            system, family, n=12, **bare
        ),
        "its gradient": lambda: gradient(family),
        "ringing family, 8 elements": lambda: jg.solve_batch(ringing, family[:1000], mesh=8),
        "cos t, 200 elements by FFT": lambda: jg.solve(cosine, np.ones(2), n=20, mesh=200),
    }


def main():
    use_float64()
    theirs = calls(released.package())
    for name, call in calls(jax_galerkin).items():
        old, new = race(theirs[name], call)
        target(f"{name}: {duration(new)} / {duration(old)}", new / old, most=NOISE)


if __name__ == "__main__":
    main()
