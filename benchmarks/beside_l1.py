"""Work against precision for Fisher's fractional equation on 1000 points, beside the L1 scheme.

The L1 scheme has a graded mesh, and takes one Newton step with a tridiagonal solve at each time.
Both sides are judged by the largest error at t = 1.
"""

import functools
import math
import time

import numpy as np
from large_systems import GROWTH, ORDER, bump, fisher
from scipy.linalg import solve_banded
from timing import duration, race, show, target, time_for, use_float64
from work_precision import save_plot

import jax_galerkin as jg

SIZE = 1000
STEPS = 2 ** np.arange(5, 14)
GRADINGS = (1.5, 2, 3)  # powers of the mesh; the best at each error counts
TOLERANCES = (1e-2, 1e-4, 1e-6, 1e-8)
BLOCK = 64  # steps, whose sums over the earlier past are one matrix product


def l1(steps, grading):
    t, u = np.linspace(0, 1, steps + 1) ** grading, bump(SIZE)
    widths, changes, stiffness = np.diff(t), np.zeros((steps, SIZE)), (SIZE + 1) ** 2
    bands = np.full((3, SIZE), -float(stiffness))
    for first in range(0, steps, BLOCK):
        last = min(first + BLOCK, steps)
        powers = np.maximum(t[first + 1 : last + 1, None] - t[: last + 1], 0) ** (1 - ORDER)
        weights = -np.diff(powers) / widths[:last] / math.gamma(2 - ORDER)
        earlier = weights[:, :first] @ changes[:first]
        for k, (row, past) in enumerate(zip(weights, earlier, strict=True), first):
            rate = stiffness * np.diff(u, 2, prepend=0, append=0) + GROWTH * u * (1 - u)
            bands[1] = row[k] + 2 * stiffness - GROWTH * (1 - 2 * u)
            load = rate - past - row[first:k] @ changes[first:k]
            changes[k] = solve_banded((1, 1), bands, load, check_finite=False)
            u = u + changes[k]
    return u


def timed_l1(steps, grading, reference):
    start = time.perf_counter()
    u = l1(steps, grading)
    return np.abs(u - reference).max(), time.perf_counter() - start


def main():
    use_float64()
    problem = fisher(bump(SIZE))
    reference = np.asarray(jg.solve(problem, rtol=1e-10)(1.0))
    calls = [functools.partial(jg.solve, problem, rtol=rtol) for rtol in TOLERANCES]
    errors = [np.abs(call()(1.0) - reference).max() for call in calls]
    ours = np.column_stack([errors, race(*calls, rounds=3)])
    for rtol, (error, seconds) in zip(TOLERANCES, ours, strict=True):
        show(f"rtol = {rtol:g}: error {error:.1e}", duration(seconds))
    theirs = {x: np.array([timed_l1(steps, x, reference) for steps in STEPS]) for x in GRADINGS}
    for error in (1e-8, 1e-6):
        best = min(time_for(curve, error) for curve in theirs.values())
        own = ours[ours[:, 0] <= error, 1].min()
        target(
            f"L1 over ours at {error:g}: {duration(best)} / {duration(own)}", best / own, least=1
        )

    save_plot(
        "grid",
        ours={"jax_galerkin, with only rtol": ours},
        theirs={f"L1, mesh graded by the power {power}": x for power, x in theirs.items()},
        title="Fisher's equation of order 0.5 on 1000 points",
        error_label="largest error at t = 1",
    )


if __name__ == "__main__":
    main()
