"""y = 1 - ∫ (t - s)^(-1/2) y ds on [0, 1], beside voles at the same error."""

import functools
import warnings

import numpy as np
import voles
from peer import fewest
from scipy.special import erfcx
from timing import duration, once, race, show, target, use_float64

import jax_galerkin as jg

PROBLEM = jg.IAE.second_kind(kernel=jg.WeaklySingular(-1.0, 0.5), rhs=1.0, interval=(0, 1))
GOAL = 2e-6  # The error of voles stops falling near 1e-6 on this equation.
TIMES = np.union1d(np.linspace(0, 1, 501), np.geomspace(1e-20, 1, 500))


def error(solution):
    return float(np.abs(solution(TIMES) - erfcx(np.sqrt(np.pi * TIMES))).max())


def peer_solve(order, intervals):
    with warnings.catch_warnings(action="ignore"):
        return voles.function_solve_VIE_2(
            kernel=lambda lag: -(lag**-0.5),
            g=np.ones_like,
            mesh_breakpoints=voles.optimal_graded_mesh(alpha=0.5, T=1, M=intervals, order=order),
            coll_nodes=voles.gauss_legendre_nodes(order),
            kernel_singularity={0.0: 0.5},
            return_function=True,
            show_warnings=False,
        )[1]


def main():
    use_float64()
    show("first call", duration(once(lambda: jg.solve(PROBLEM))))
    tolerances = GOAL * np.array([50, 20, 10, 5, 2, 1])
    rtol = next(each for each in tolerances if error(jg.solve(PROBLEM, rtol=each)) <= GOAL)
    target(f"error at rtol = {rtol:.0e}", error(jg.solve(PROBLEM, rtol=rtol)), most=GOAL)

    def enough(order, intervals):
        return error(peer_solve(order, intervals)) <= GOAL

    # Five nodes are the most that it offers.
    counts = {p: fewest(functools.partial(enough, p), 8, 128, slack=1.1) for p in (4, 5)}
    settings = [setting for setting in counts.items() if setting[1] is not None]
    calls = [functools.partial(peer_solve, *setting) for setting in settings]
    ours, strict, *theirs = race(
        lambda: jg.solve(PROBLEM, rtol=rtol), lambda: jg.solve(PROBLEM), *calls
    )
    order, intervals = settings[np.argmin(theirs)]
    show(f"voles ({order} Gauss nodes, {intervals} graded intervals)", duration(min(theirs)))
    show("solve", duration(ours))
    show(f"solve at the default tolerance, error {error(jg.solve(PROBLEM)):.1e}", duration(strict))
    target("voles / solve", min(theirs) / ours, least=10)


if __name__ == "__main__":
    main()
