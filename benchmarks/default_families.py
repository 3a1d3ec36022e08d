"""Four families with no options: beside the best of some chosen meshes, a loop, and voles."""

import functools
import itertools
import sys

import families
import jax
import numpy as np
import peer
from timing import duration, once, race, show, target, use_float64

import jax_galerkin as jg

MEMBERS, LOOPED, RTOL = 10_000, 100, 1e-8
# The cheapest that were found to meet the tolerance, with the checks on.
BY_HAND = {
    "scalar": [{"n": 19}],
    "system": [{"n": 21}],
    "abel": [{"n": 15, "mesh": np.append(0, 0.25 ** np.arange(25.0, -1, -1))}],
    "ringing": [{"n": 54}, {"n": 16, "mesh": 8}],
}


def error(problem, family, **options):
    t = problem.interval[1] * np.append(np.linspace(0, 1, 200), np.geomspace(1e-20, 1, 100))
    exact = np.array([jg.solve(problem, p, rtol=1e-11)(t) for p in family[:LOOPED]])
    values = jg.solve_batch(problem, family, **options)[:LOOPED](t)
    return np.max(np.abs(values - exact).max(axis=1) / np.abs(exact).max(axis=1))


def beside_voles(default):
    def kernel(a, b):
        return lambda lag: -a * np.exp(-b * lag)

    corners = [
        (kernel(a, b), functools.partial(families.scalar_solution, a=a, b=b))
        for a, b in itertools.product((1.5, 0.5), repeat=2)
    ]
    setting = peer.best_setting(corners, 5, RTOL)
    theirs, ours = race(
        lambda: [peer.solve(kernel(*p), 5, *setting) for p in families.pairs(LOOPED)], default
    ) / [LOOPED, MEMBERS]
    show(f"voles ({peer.describe(setting)})", duration(theirs))
    target("voles / default", theirs / ours, least=10)


def measure(name):
    problem, family = getattr(families, name)(jg), families.pairs(MEMBERS)
    default = functools.partial(jg.solve_batch, problem, family)
    print(name)
    show("first call", duration(once(default)))
    show("largest error", f"{error(problem, family):.1e}")
    errors = [error(problem, family, **options) for options in BY_HAND[name]]
    chosen = [x for x, size in zip(BY_HAND[name], errors, strict=True) if size <= RTOL]
    assert chosen, f"No chosen mesh meets the tolerance: {errors}"
    ours, loop, *hand = race(
        default,
        lambda: [jg.solve(problem, p) for p in family[:LOOPED]],
        *(functools.partial(default, **options) for options in chosen),
        rounds=4,
    ) / [MEMBERS, LOOPED, *[MEMBERS] * len(chosen)]
    best = chosen[np.argmin(hand)]
    show(
        f"a member: default, in a loop, and by hand with n = {best['n']}",
        ", ".join(map(duration, (ours, loop, min(hand)))),
    )
    target("default / by hand", ours / min(hand), most=3)
    target("loop / default", loop / ours, least=1)
    if name == "scalar":
        beside_voles(default)


def main():
    use_float64()
    for name in sys.argv[1:] or BY_HAND:
        measure(name)
        jax.clear_caches()


if __name__ == "__main__":
    main()
