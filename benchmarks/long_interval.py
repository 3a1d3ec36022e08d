"""y = 1 - ∫ (t - s) y ds, solved by cos t, on [0, 2000]: work and precision beside voles."""

import functools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import peer
from timing import duration, race, show, target, use_float64

import jax_galerkin as jg

GOAL, LENGTH, N, ELEMENTS = 1e-9, 2000, 20, 200
KERNEL = jg.Convolution(lambda lag: -lag)
PLOT = Path("output/work_precision.png")


def solve(length=LENGTH, **options):
    return jg.solve(jg.IAE.second_kind(kernel=KERNEL, rhs=1.0, interval=(0, length)), **options)


def error(solution):
    t = np.linspace(0, LENGTH, 100_001)
    return float(np.abs(solution(t) - np.cos(t)).max())


def plot(setting):
    def curve(calls, errors, label):
        axes.loglog(errors, race(*calls, rounds=3), "o-", label=label)

    axes = plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    for label, options in [
        (
            "jax_galerkin, 200 elements, n = 12 to 20",
            [{"n": n, "mesh": ELEMENTS} for n in range(12, 21, 2)],
        ),
        ("jax_galerkin, to a tolerance", [{"rtol": 10.0**-k} for k in (2, 4, 6, 8)]),
    ]:
        calls = [functools.partial(solve, **option) for option in options]
        curve(calls, [error(call()) for call in calls], label)
    settings = [(*setting[:2], int(setting[2] * share)) for share in (0.2, 0.3, 0.5, 0.7, 1)]
    curve(
        [functools.partial(peer.solve, np.negative, LENGTH, *each) for each in settings],
        [peer.error(np.negative, np.cos, LENGTH, *each) for each in settings],
        f"voles, coll_divs = {setting[1]}",
    )
    axes.set(xlabel="largest error", ylabel="warm time (s)", title="y = cos t on [0, 2000]")
    axes.legend()
    PLOT.parent.mkdir(exist_ok=True)
    axes.figure.savefig(PLOT, dpi=110)
    show("plot", PLOT)


def main():
    use_float64()
    solution = solve(n=N, mesh=ELEMENTS)
    target(f"error, n = {N} on {ELEMENTS} elements", error(solution), most=GOAL)
    show("estimated error", f"{solution.error:.1e}")
    setting = peer.best_setting([(np.negative, np.cos)], LENGTH, GOAL)
    theirs, ours, longer = race(
        lambda: peer.solve(np.negative, LENGTH, *setting),
        lambda: solve(n=N, mesh=ELEMENTS),
        lambda: solve(10 * LENGTH, n=N, mesh=10 * ELEMENTS),
    )
    show(f"voles ({peer.describe(setting)})", duration(theirs))
    show("solve, with the estimate", duration(ours))
    target("voles / solve", theirs / ours, least=3)
    target("ten times the length / once", longer / ours, most=20)
    plot(setting)


if __name__ == "__main__":
    main()
