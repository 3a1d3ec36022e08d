"""The fractional Brusselator, with only a tolerance, beside pycaputo and a stiff ODE solver."""

import functools

import exponential_sum
import numpy as np
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.fode.caputo import PECE, ExplicitTrapezoidal
from pycaputo.stepping import evolve
from timing import duration, once, race, show, target, use_float64

import jax_galerkin as jg

ORDER, START, MEMBERS = 0.7, [1.2, 2.8], 1000
REFERENCE = {
    5: [0.8904632063463058, 3.3266035326939885],
    100: [0.8538315674238719, 3.436564029650036],
}


def rate(t, y, b=3.0):
    return [1 - (b + 1) * y[0] + y[0] ** 2 * y[1], b * y[0] - y[0] ** 2 * y[1]]


def jacobian(y, b=3.0):
    return np.array([[2 * y[0] * y[1] - b - 1, y[0] ** 2], [b - 2 * y[0] * y[1], -(y[0] ** 2)]])


def problem(end):
    return jg.IAE.caputo(order=ORDER, rate=rate, y0=START, interval=(0, end))


def peer(end):
    equation = {
        "ds": (CaputoDerivative(ORDER),) * 2,
        "source": lambda t, y: np.array(rate(t, y)),
        "y0": (np.array(START),),
    }
    steps = 4096 if end == 5 else 16_384
    equation["control"] = make_graded_controller(0, end, steps, r=1.5)
    method = (
        ExplicitTrapezoidal(**equation) if end == 5 else PECE(corrector_iterations=1, **equation)
    )
    *_, last = evolve(method, dtinit=end / steps**1.5)
    return last.y


def main():
    use_float64()
    results = {}
    for end, exact in REFERENCE.items():
        theirs = once(lambda end=end: results.update({end: peer(end)}))
        goal = np.abs(results[end] - exact).max()
        # The tolerance holds over the whole interval, where pycaputo's error is that at its end.
        rtol = goal / np.max(exact)
        solve = functools.partial(jg.solve, problem(end), 3.0, rtol=rtol)
        show("our first call", duration(once(solve)))
        as_ode = exponential_sum.quickest(rate, jacobian, ORDER, START, end, exact, goal)
        ours, ode = race(solve, as_ode)
        show(f"pycaputo to t = {end}, error {goal:.1e}", duration(theirs))
        show(
            f"rtol = {rtol:.1e}, error {np.abs(solve()(end) - np.array(exact)).max():.1e}",
            duration(ours),
        )
        target("pycaputo / solve", theirs / ours, least=30)
        show(f"exponentials and LSODA, error {np.abs(as_ode() - exact).max():.1e}", duration(ode))
        show("exponentials and LSODA / solve", f"{ode / ours:.3g}")
        if end == 5:
            family = functools.partial(
                jg.solve_batch, problem(end), np.linspace(2.5, 3.5, MEMBERS), rtol=rtol
            )
            show(f"a family of {MEMBERS}: first call", duration(once(family)))
            member = race(family, rounds=2)[0] / MEMBERS
            target(
                f"pycaputo / a member, which takes {duration(member)}", theirs / member, least=30
            )


if __name__ == "__main__":
    main()
