"""The contact rate that holds an epidemic to a given path, over uncertain parameters.

In an age-of-infection model, incidence is j = c S P: the contact rate, times the susceptible share,
times the infectious pressure. With w the distribution of the time from one infection to the next,

    S = S0 - ∫ j ds,    P = P0(t) + ∫ w(t - s) j ds,    ∫ j ds = C(t).

The last equation is the path of cumulative cases. It holds c only under the integral, so this is a
nonlinear integral-algebraic system of index 1. Since w integrates to 1, c is the reproduction
number that the same behaviour would give in a population without immunity.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from figures import save

import jax_galerkin as jg

DAYS = 120
FIRST, LAST, EASING = 2e-3, 1e-3, 15.0  # daily incidence, and the days that it takes to change


def cumulative_cases(t):
    return LAST * t - (FIRST - LAST) * EASING * jnp.expm1(-t / EASING)


def generation(lag, p):
    """A gamma density of shape 2."""
    return p["rate"] ** 2 * lag * jnp.exp(-p["rate"] * lag)


def earlier_pressure(t, p):
    """From the cases before day 0, which grew exponentially to the first incidence."""
    total = p["rate"] + p["growth"]
    return FIRST * p["rate"] ** 2 * jnp.exp(-p["rate"] * t) * (t / total + 1 / total**2)


PROBLEM = jg.IAE.nonlinear(
    local=lambda t, y, p: [
        y[0] - p["susceptible"],
        y[1] - earlier_pressure(t, p),
        -cumulative_cases(t),
    ],
    kernel=jg.Convolution(lambda lag, p: [1, -generation(lag, p), 1]),
    nonlinearity=lambda s, y: y[0] * y[1] * y[2],
    guess=[1, FIRST, 1],
    interval=(0, DAYS),
)


def draw(members):
    random = np.random.default_rng(0)
    return {
        "rate": 2 / random.uniform(4, 7, members),  # the mean generation time is 4 to 7 days
        "growth": random.uniform(0.05, 0.15, members),  # a day, before the control began
        "susceptible": random.uniform(0.7, 0.95, members),
    }


def plot(t, values):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for ax, column, name in zip(
        axes, (2, 0), ("contact rate c", "susceptible share S"), strict=True
    ):
        low, median, high = np.quantile(values[..., column], [0.05, 0.5, 0.95], axis=0)
        ax.plot(t, median, label="median")
        ax.fill_between(t, low, high, alpha=0.25, label="5% to 95%")
        ax.set(xlabel="day", ylabel=name)
    axes[0].legend()
    figure.suptitle(f"Holding incidence to its path in {len(values):,} possible epidemics")
    save(figure, "epidemic_control")


def main(members=2000):
    family = jg.solve_batch(PROBLEM, draw(members))
    t = np.linspace(0, DAYS, 241)
    values = np.asarray(family(t))
    print(family)
    for day in (0, 10, DAYS):
        low, median, high = np.quantile(values[:, 2 * day, 2], [0.05, 0.5, 0.95])
        print(
            f"Day {day}: a contact rate of {median:.2f}, and from {low:.2f} to {high:.2f} for 90%."
        )
    plot(t, values)
    return t, values


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
