"""Calibrates the rough Heston model by gradients, its order included, to a generated surface.

The log characteristic function L of log(S_t / forward) comes from a fractional Riccati equation,

    D^order h = F(h) = -(u² + i u) / 2 + (i u rho sigma - kappa) h + sigma² h² / 2,
    L' = kappa theta h + v0 F(h),

with one member of a family for each frequency u. One solve serves every maturity.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from figures import save
from jax.scipy.special import ndtr
from scipy.optimize import least_squares

import jax_galerkin as jg

KNOWN = {"order": 0.6, "kappa": 0.3, "theta": 0.04, "v0": 0.04, "sigma": 0.4, "rho": -0.7}
GUESS = {"order": 0.85, "kappa": 1.0, "theta": 0.06, "v0": 0.03, "sigma": 0.25, "rho": -0.3}
BOUNDS = ([0.51, 0, 0, 0, 0, -1], [1, 5, 1, 1, 2, 1])
SPOT, RATE = 100.0, 0.03
STRIKES, MATURITIES = np.arange(75.0, 131.0, 5), np.array([0.25, 0.5, 1.0])


def rates(t, y, p):
    h, u = y[0], p["u"]
    F = -(u * u + 1j * u) / 2 + (1j * u * p["rho"] * p["sigma"] - p["kappa"]) * h
    F += (p["sigma"] * h) ** 2 / 2
    return [F, p["kappa"] * p["theta"] * h + p["v0"] * F]


RICCATI = jg.IAE.caputo(order=lambda p: [p["order"], 1], rate=rates, y0=[0, 0], interval=(0, 1))


def call_prices(parameters, maturities=MATURITIES, frequencies=48, **options):
    """(maturities, strikes): Lewis's formula, for the difference from Black and Scholes's price."""
    x, weights = np.polynomial.legendre.leggauss(frequencies)
    u, weights = 37.5 * (x + 1) ** 2, 75 * (x + 1) * weights
    L = jg.solve_batch(RICCATI, parameters | {"u": u - 0.5j}, ts=maturities, **options).ys[..., 1]

    T = maturities[:, None]
    forward, variance = SPOT * np.exp(RATE * T), parameters["v0"] * T
    moneyness, deviation = np.log(forward / STRIKES), jnp.sqrt(variance)
    d = moneyness / deviation + deviation / 2
    black = forward * ndtr(d) - STRIKES * ndtr(d - deviation)
    gap = (jnp.exp(L.T) - jnp.exp(-variance * (u * u + 0.25) / 2)) * weights / (u * u + 0.25)
    integral = jnp.einsum("tku,tu->tk", np.exp(1j * moneyness[..., None] * u), gap).real
    return np.exp(-RATE * T) * (black - np.sqrt(forward * STRIKES) / np.pi * integral)


def flat_prices(x):
    return call_prices(dict(zip(GUESS, x, strict=True)), rtol=1e-4).ravel()


# One compiled program gives both the Jacobian and the prices.
slopes_and_prices = jax.jit(jax.jacfwd(lambda x: (flat_prices(x),) * 2, has_aux=True))


def surface_of(parameters):
    prices = slopes_and_prices(np.array(list(parameters.values())))[1]
    return np.reshape(prices, (len(MATURITIES), len(STRIKES)))


def calibrate(surface):
    fit = least_squares(
        lambda x: slopes_and_prices(x)[1] - surface.ravel(),
        list(GUESS.values()),
        jac=lambda x: slopes_and_prices(x)[0],
        bounds=BOUNDS,
        gtol=1e-14,
    )
    return dict(zip(GUESS, fit.x, strict=True))


def plot(surface, errors):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for T, prices, before, after in zip(MATURITIES, surface, *errors, strict=True):
        (line,) = left.plot(STRIKES, prices + after, label=f"T = {T}")
        left.plot(STRIKES, prices, ".", color=line.get_color())
        right.semilogy(
            STRIKES, np.abs(before), "--", STRIKES, np.abs(after), color=line.get_color()
        )
    left.set(xlabel="strike", ylabel="call price", title="The fit, and the generated prices")
    right.set(xlabel="strike", ylabel="|error|", title="At the guess (dashed), and after the fit")
    left.legend()
    save(figure, "rough_heston")


def main():
    surface = surface_of(KNOWN)
    fitted = calibrate(surface)
    print(f"{'':8}{'known':>10}{'guess':>10}{'fitted':>12}")
    for name, value in fitted.items():
        print(f"{name:8}{KNOWN[name]:10}{GUESS[name]:10}{value:12.6f}")
    plot(surface, [surface_of(parameters) - surface for parameters in (GUESS, fitted)])
    return surface, fitted


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
