"""The force that moves a mass on a viscoelastic mount along a given path.

The mount resists with ∫ G(t - s) v(s) ds, where G(lag) = spring + memory exp(-lag / relaxation).
The balance of momentum and the path p then give the velocity v and the force F:

    mass v(t) + ∫ (H(t - s) v(s) - F(s)) ds = 0,    ∫ v(s) ds = p(t),

with H the integral of G. The constraint does not hold F, so the index is 2.
"""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from figures import save

import jax_galerkin as jg

NOMINAL = {"mass": 2.0, "spring": 15.0, "memory": 40.0, "relaxation": 0.3}  # kg, N/m, N/m, s
SPREAD = 0.15  # the standard deviation of the logarithm of each
N = 16


def path(t):
    """Ten centimetres in one second, from rest to rest."""
    return 0.1 * t**3 * (10 - 15 * t + 6 * t**2)


def kernel(lag, p):
    H = p["spring"] * lag - p["memory"] * p["relaxation"] * jnp.expm1(-lag / p["relaxation"])
    return [[H, -1], [1, 0]]


PROBLEM = jg.IAE(
    A=lambda t, p: [[p["mass"], 0], [0, 0]],
    kernel=jg.Convolution(kernel),
    rhs=lambda t, p: [0, path(t)],
    interval=(0, 1),
    index=2,
)


def draw(members):
    random = np.random.default_rng(0)
    return {name: value * random.lognormal(0, SPREAD, members) for name, value in NOMINAL.items()}


def sensitivities(t):
    """∂F(t) / ∂ log(parameter), at the nominal values."""
    slopes = jax.jit(jax.jacfwd(lambda p: jg.solve(PROBLEM, p, n=N)(t)[:, 1]))(NOMINAL)
    return {name: value * slopes[name] for name, value in NOMINAL.items()}


def plot(t, forces, slopes):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    low, median, high = np.quantile(forces, [0.05, 0.5, 0.95], axis=0)
    left.plot(t, median, label="median")
    left.fill_between(t, low, high, alpha=0.25, label="5% to 95%")
    left.set(xlabel="t (s)", ylabel="F (N)", title=f"Force on {len(forces):,} uncertain mounts")
    for name, slope in slopes.items():
        right.plot(t, slope, label=name)
    right.set(xlabel="t (s)", ylabel="∂F / ∂ log(parameter) (N)", title="Sensitivities")
    left.legend(), right.legend()
    save(figure, "path_following")


def main(members=100_000):
    print(jg.diagnose(PROBLEM, NOMINAL))
    start = time.perf_counter()
    family = jg.solve_batch(PROBLEM, draw(members), n=N)
    print(f"{family}\n{time.perf_counter() - start:.0f} s, with compilation")
    t = np.linspace(0, 1, 101)
    forces, slopes = np.asarray(family(t))[..., 1], sensitivities(t)
    low, median, high = np.quantile(forces.max(axis=1), [0.05, 0.5, 0.95])
    print(f"Peak force: {median:.2f} N, and from {low:.2f} to {high:.2f} N for 90% of the mounts.")
    peak = np.argmax(np.median(forces, axis=0))
    for name, slope in slopes.items():
        print(f"At the peak, 10% more {name} adds {0.1 * slope[peak]:+.3f} N.")
    plot(t, forces, slopes)
    return t, forces, slopes


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
