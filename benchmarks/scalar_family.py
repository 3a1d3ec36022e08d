"""y = 1 - ∫ a exp(-b (t - s)) y ds on [0, 5], at an error of 1e-9, beside voles."""

import functools
import itertools

import numpy as np
import peer
from families import SCALAR, pairs, scalar_solution
from timing import duration, once, race, show, target, use_float64

import jax_galerkin as jg

GOAL, MEMBERS, N = 1e-9, 10_000, 20


def kernel(a, b):
    return lambda lag: -a * np.exp(-b * lag)


def each(solve, members):
    for member in members:
        solve(member)  # An eager solve waits for its status, so nothing is left running.


def main():
    use_float64()
    family = pairs(MEMBERS)
    first_solve = once(lambda: jg.solve(SCALAR, family[0], n=N))
    first_batch = once(lambda: jg.solve_batch(SCALAR, family, n=N))
    t = np.linspace(0, 5, 201)
    error = np.abs(
        jg.solve_batch(SCALAR, family, n=N)(t) - scalar_solution(t, *family.T[..., None])
    )
    target(f"largest error at n = {N}", float(error.max()), most=GOAL)

    corners = [
        (kernel(a, b), functools.partial(scalar_solution, a=a, b=b))
        for a, b in itertools.product((1.5, 0.5), repeat=2)
    ]
    setting = peer.best_setting(corners, 5, GOAL)
    some = family[:200]
    theirs, batch, single, adaptive = race(
        lambda: each(lambda p: peer.solve(kernel(*p), 5, *setting), some),
        lambda: jg.solve_batch(SCALAR, family, n=N),
        lambda: each(lambda p: jg.solve(SCALAR, p, n=N), some),
        lambda: each(lambda p: jg.solve(SCALAR, p, rtol=GOAL), some),
    ) / [len(some), MEMBERS, len(some), len(some)]
    show(f"voles ({peer.describe(setting)})", duration(theirs))
    show("solve_batch, a member", duration(batch))
    show("one warm eager solve", duration(single))
    show("one warm eager solve, to rtol = 1e-9", duration(adaptive))
    show("first solve_batch, with compilation", duration(first_batch))
    target("voles / solve_batch", theirs / batch, least=30)
    target("voles / eager solve", theirs / single, least=3)
    target("first solve, with compilation, in seconds", first_solve, most=2)


if __name__ == "__main__":
    main()
