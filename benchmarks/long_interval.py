"""Long intervals with no mesh given: cos t beside voles, and ten times the length."""

import functools

import families
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import peer
from figures import save
from timing import duration, once, race, show, target, use_float64

import jax_galerkin as jg

GOAL, LENGTH, P = 1e-8, 2000, np.ones(2)
COSINE = families.cosine(jg, LENGTH)
KERNELS = {
    "cos t": (jg.Convolution(lambda lag, p: -p[0] * lag), 1.0),
    "a general kernel": (lambda t, s, p: -p[0] * (1 + s / (1 + t)) / (1 + t - s) ** 1.5, jnp.cos),
}


def error(solution):
    t = np.linspace(0, LENGTH, 100_001)
    return float(np.abs(solution(t) - np.cos(t)).max())


def plot(setting):
    def curve(calls, errors, label):
        axes.loglog(errors, race(*calls, rounds=3), "o-", label=label)

    axes = plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    for label, options in [
        ("jax_galerkin, to a tolerance", [{"rtol": 10.0**-k} for k in (2, 4, 6, 8)]),
        ("jax_galerkin, 200 elements, n = 12 to 20", [{"n": n, "mesh": 200} for n in (12, 16, 20)]),
    ]:
        calls = [functools.partial(jg.solve, COSINE, P, **option) for option in options]
        curve(calls, [error(call()) for call in calls], label)
    settings = [(*setting[:2], int(setting[2] * share)) for share in (0.2, 0.3, 0.5, 0.7, 1)]
    curve(
        [functools.partial(peer.solve, np.negative, LENGTH, *each) for each in settings],
        [peer.error(np.negative, np.cos, LENGTH, *each) for each in settings],
        f"voles, coll_divs = {setting[1]}",
    )
    axes.set(xlabel="largest error", ylabel="warm time (s)", title="y = cos t on [0, 2000]")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15))
    save(axes.figure, "work_precision")


def growth(name, kernel, rhs):
    def end(p, length):
        problem = jg.IAE.second_kind(kernel=kernel, rhs=rhs, interval=(0, length))
        return jg.solve(problem, p, max_elements=6000)(length)

    for label, function in [("value", jax.jit(end)), ("gradient", jax.jit(jax.grad(end)))]:
        for length in (LENGTH / 10, float(LENGTH)):
            calls = [functools.partial(function, P, x) for x in (length, 10 * length)]
            short, long = race(*calls, rounds=3)
            ratio = long / short if np.all(np.isfinite(calls[1]())) else np.nan
            target(
                f"{name}, {label}: {duration(long)} to {10 * length:.0f} / {duration(short)}",
                ratio,
                most=15,
            )


def main():
    use_float64()
    show("the first default call", duration(once(lambda: jg.solve(COSINE, P))))
    for name, data in KERNELS.items():
        growth(name, *data)
    target("error of the default call", error(jg.solve(COSINE, P)), most=GOAL)
    setting = peer.best_setting([(np.negative, np.cos)], LENGTH, GOAL)
    theirs, ours = race(
        lambda: peer.solve(np.negative, LENGTH, *setting), lambda: jg.solve(COSINE, P)
    )
    show(
        f"voles ({peer.describe(setting)}), and the default call",
        f"{duration(theirs)}, {duration(ours)}",
    )
    target("voles / solve", theirs / ours, least=1)
    plot(setting)


if __name__ == "__main__":
    main()
