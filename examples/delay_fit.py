"""Fits the delay of a population model, and two of its rates, to generated counts by gradients.

In the blowfly model, the eggs that N adults lay become adults themselves after a delay:

    N'(t) = births N(t - delay) exp(-N(t - delay) / CROWDING) - deaths N(t).
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from figures import save
from scipy.optimize import least_squares

import jax_galerkin as jg

KNOWN = {"delay": 15.0, "births": 8.0, "deaths": 0.18}
GUESS = {"delay": 13.0, "births": 5.0, "deaths": 0.25}
CROWDING, FIRST_COUNT, NOISE = 450.0, 100.0, 0.1
DAYS = np.arange(0.0, 121.0)
COUNTED = slice(2, None, 2)  # every second day

BLOWFLIES = jg.IAE.delay(
    rate=lambda t, N, past, p: p["births"] * past * jnp.exp(-past / CROWDING) - p["deaths"] * N,
    delays=lambda p: p["delay"],
    history=FIRST_COUNT,
    interval=(0, DAYS[-1]),
)


def log_population(x):
    return jnp.log(jg.solve(BLOWFLIES, dict(zip(GUESS, x, strict=True)), rtol=1e-6)(DAYS))


# One compiled program gives both the Jacobian and the values.
slopes_and_values = jax.jit(jax.jacfwd(lambda x: (log_population(x),) * 2, has_aux=True))


def population(parameters):
    return np.exp(slopes_and_values(np.array(list(parameters.values())))[1])


def fit_to(counts):
    """The parameters and their standard errors. The noise is relative, so the fit is to logs."""
    fit = least_squares(
        lambda x: slopes_and_values(x)[1][COUNTED] - np.log(counts),
        list(GUESS.values()),
        jac=lambda x: slopes_and_values(x)[0][COUNTED],
        bounds=(0, np.inf),
        x_scale="jac",
    )
    errors = NOISE * np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    return dict(zip(GUESS, fit.x, strict=True)), dict(zip(GUESS, errors, strict=True))


def plot(counts, fitted):
    figure, ax = plt.subplots(figsize=(9, 3.4), layout="constrained")
    ax.plot(DAYS[COUNTED], counts, "k.", label="generated counts")
    for name, parameters, style in [("guess", GUESS, "C1--"), ("fit", fitted, "C0")]:
        label = f"{name}: a delay of {parameters['delay']:.2f} days"
        ax.plot(DAYS, population(parameters), style, label=label)
    ax.set(xlabel="day", ylabel="adult flies")
    figure.legend(loc="outside upper center", ncols=3)
    save(figure, "delay_fit")


def main():
    exact = population(KNOWN)[COUNTED]
    counts = exact * np.exp(NOISE * np.random.default_rng(0).standard_normal(len(exact)))
    fitted, errors = fit_to(counts)
    for name, value in fitted.items():
        print(f"{name:7}{value:7.3f} ± {errors[name]:.3f}  (known: {KNOWN[name]})")
    plot(counts, fitted)
    return fitted, errors


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
