"""What the default call costs under `jit` and `grad`, where Python cannot regroup the members."""

import functools

import families
import jax
from timing import duration, once, race, show, use_float64

import jax_galerkin as jg

MEMBERS = 1000


def main():
    use_float64()
    family = families.pairs(MEMBERS)
    for name, by_hand in [("scalar", {"n": 19}), ("ringing", {"n": 16, "mesh": 8})]:
        problem = getattr(families, name)(jg)

        def total(family, problem=problem, **options):
            return jg.solve_batch(problem, family, **options)(1.0).sum()

        calls = {
            "jit, default": jax.jit(total),
            "jit, max_elements=16": jax.jit(functools.partial(total, max_elements=16)),
            "grad, default": jax.jit(jax.value_and_grad(total)),
            "grad, by hand": jax.jit(jax.value_and_grad(functools.partial(total, **by_hand))),
        }
        calls = {label: functools.partial(call, family) for label, call in calls.items()}
        first = [once(call) for call in calls.values()]
        for label, cold, warm in zip(calls, first, race(*calls.values(), rounds=3), strict=True):
            show(
                f"{name}, {label}: a member, and the first call",
                f"{duration(warm / MEMBERS)}, {duration(cold)}",
            )


if __name__ == "__main__":
    main()
