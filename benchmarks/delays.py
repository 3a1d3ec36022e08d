"""Mackey and Glass's delay equation to t = 300, beside jitcdde, and over ten times that length.

Both sides are judged by the largest error at five times. jitcdde is compiled to C once, with the
rate as a parameter, and its time is read off its curve of work against precision.
"""

import functools
import time
import warnings

import jitcdde
import numpy as np
import symengine
from timing import duration, once, race, show, target, time_for, use_float64
from work_precision import save_plot

import jax_galerkin as jg

TIMES = np.linspace(60, 300, 5)
RATE, RATES = 0.2, np.linspace(0.19, 0.21, 1000)
CHECKED = slice(None, None, 111)  # the members whose errors are measured
OUR_TOLERANCES = 10.0 ** -np.arange(2, 11)
THEIR_TOLERANCES = 10.0 ** -np.arange(3, 14)
REPEATS = (1, 2)  # of the delay, at whose kinks jitcdde ends a step


def mackey_glass(length):
    def rate(t, y, past, b):
        return b * past / (1 + past**10) - 0.1 * y

    return jg.IAE.delay(rate=rate, delays=17, history=1.2, interval=(0, length))


def compiled_peer():
    b, past = symengine.Symbol("b"), jitcdde.y(0, jitcdde.t - 17)
    rate = b * past / (1 + past**10) - 0.1 * jitcdde.y(0)
    peer = jitcdde.jitcdde([rate], control_pars=[b], delays=[17], verbose=False)
    peer.compile_C(simplify=False)

    def solve(rtol, repeats, value=RATE):
        peer.purge_past()
        peer.constant_past([1.2])
        peer.set_parameters(value)
        peer.set_integration_parameters(rtol=rtol, atol=0, min_step=1e-14)
        peer.step_on_discontinuities(propagations=repeats)
        return np.array([peer.integrate(t)[0] for t in TIMES])

    return solve


def curves(groups, reference):
    """The errors and the times of each group of calls. All of them take turns."""
    calls = [call for group in groups for call in group]
    errors = [np.abs(call() - reference).max() for call in calls]
    points = np.column_stack([errors, race(*calls, rounds=7)])
    return np.split(points, np.cumsum([len(group) for group in groups])[:-1])


def family_curve(problem):
    reference = [jg.solve(problem, b, rtol=1e-9, ts=TIMES).ys for b in RATES[CHECKED]]
    points = []
    for rtol in OUR_TOLERANCES[:7]:
        call = functools.partial(jg.solve_batch, problem, RATES, rtol=rtol, ts=TIMES)
        error = np.abs(call().ys[CHECKED] - np.array(reference)).max()
        points.append((error, min(once(call) for _ in range(3)) / len(RATES)))
    return np.array(points)


def compare(label, ours, theirs, error, aim):
    own, best = ours[ours[:, 0] <= error, 1].min(), min(time_for(x, error) for x in theirs)
    target(f"{label} at {error:g}: {duration(best)} / {duration(own)}", best / own, least=3)
    target("  the aim", best / own, least=aim)


def plot(alone, family, theirs):
    save_plot(
        "delay",
        ours={"jax_galerkin, one solve": alone, "jax_galerkin, a member of 1000": family},
        theirs={f"jitcdde, propagations={k}": x for k, x in zip(REPEATS, theirs, strict=True)},
        title="Mackey-Glass to t = 300",
        error_label="largest error at five times",
    )


def main():
    use_float64()
    problem, start = mackey_glass(300), time.perf_counter()
    peer = compiled_peer()
    show("jitcdde compiles in", duration(time.perf_counter() - start))
    show("our first call", duration(once(lambda: jg.solve(problem, RATE, ts=TIMES))))
    reference = np.asarray(jg.solve(problem, RATE, rtol=1e-11, ts=TIMES).ys)
    show("our reference, less jitcdde's finest", f"{np.abs(peer(1e-13, 2) - reference).max():.1e}")

    def ours(rtol):
        return np.asarray(jg.solve(problem, RATE, rtol=rtol, ts=TIMES).ys)

    groups = [[functools.partial(ours, rtol) for rtol in OUR_TOLERANCES]]
    groups += [[functools.partial(peer, rtol, k) for rtol in THEIR_TOLERANCES] for k in REPEATS]
    (alone, *theirs), family = curves(groups, reference), family_curve(problem)
    for label, curve in (("one solve", alone), ("a member", family)):
        for rtol, (error, seconds) in zip(OUR_TOLERANCES, curve, strict=False):
            show(f"{label}, rtol = {rtol:g}: error {error:.1e}", duration(seconds))
    compare("jitcdde over one solve", alone, theirs, 1e-10, aim=10)
    compare("jitcdde over a member", family, theirs, 1e-6, aim=30)
    plot(alone, family, theirs)

    # The solution is chaotic, so only local control can go on.
    lengths = (300, 3000, 30_000)
    solve = functools.partial(jg.solve, args=RATE, error_control="local")
    times = race(*(functools.partial(solve, mackey_glass(x)) for x in lengths), rounds=5)
    for length, short, long in zip(lengths[1:], times, times[1:], strict=False):
        label = f"to t = {length}, over a tenth of that: {duration(long)} / {duration(short)}"
        target(label, long / short, most=12)


if __name__ == "__main__":
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="jitcdde")
        main()
