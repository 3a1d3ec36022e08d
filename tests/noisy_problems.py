"""Kernels and signals for `invert`, with samples from a quadrature that is not the library's."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.integrate import quad_vec

import jax_galerkin as jg


def sideways_heat(lag):
    """The temperature at unit depth, a time `lag` after a pulse at the surface."""
    return jnp.exp(-1 / (4 * lag)) / (2 * np.sqrt(np.pi) * lag**1.5)


KERNELS = {
    "exponential": jg.Convolution(lambda lag: jnp.exp(-3 * lag)),
    "Abel": jg.WeaklySingular(1, 0.5),
    "gamma": jg.Convolution(lambda lag: jax.scipy.stats.gamma.pdf(lag, 3, scale=0.04)),
    "sideways heat": jg.Convolution(sideways_heat),
}
TIMES = np.linspace(0, 1, 200)
# Of the radius, for projections.
PROFILES = {
    "a Gaussian": lambda r: np.exp(-((r / 0.3) ** 2)),
    "a core and a ring": lambda r: np.exp(-((r / 0.2) ** 2)) + np.exp(-(((r - 0.6) / 0.08) ** 2)),
    "two rings": lambda r: np.exp(-(((r - 0.3) / 0.05) ** 2)) + np.exp(-(((r - 0.7) / 0.03) ** 2)),
}


def smooth(t):
    return np.exp(-(((t - 0.3) / 0.12) ** 2)) + 0.6 * np.exp(-(((t - 0.65) / 0.15) ** 2))


def samples(kernel, y, times=TIMES, t0=0.0):
    """∫ k y. With s = t - (t - t0) u², a singularity like 1 / √(t - s) disappears."""
    later = times > t0
    t, k = times[later], jax.jit(jax.vmap(kernel))

    def integrand(u):
        s = t - (t - t0) * u**2
        return np.asarray(k(t, s)) * y(s) * 2 * (t - t0) * u

    integrals = quad_vec(integrand, 0, 1, epsrel=1e-10, limit=400)[0]
    return np.concatenate([np.zeros(np.sum(~later)), integrals])


def noisy(clean, level, curves=(), seed=0):
    """The noisy samples and their noise, which is `level` times the largest."""
    noise = level * np.abs(clean).max()
    return clean + noise * np.random.default_rng(seed).normal(size=(*curves, len(clean))), noise


def rms(x):
    return np.sqrt(np.mean(np.abs(np.asarray(x)) ** 2, axis=-1))


def error(fit, y, t=TIMES):
    return rms(np.asarray(fit(t)) - y(t))


def coverage(fit, y, t=TIMES):
    return np.mean(np.abs(np.asarray(fit(t)) - y(t)) <= 1.96 * np.asarray(fit.std(t)))


def error_beside_the_best(kernel, values, y, fit):
    """For each curve, the error over that of the strength which is best for that curve."""
    strengths = np.median(fit.strength) * np.logspace(-4, 4, 33)[:, None]
    sweep = jg.invert(kernel, TIMES, np.stack([values] * len(strengths)), strength=strengths)
    return error(fit, y) / error(sweep, y).min(axis=0)


def flow_errors(path):
    """The relative error of the blood flow, 6000 max y, in each of OSIPI's perfusion curves."""
    table = pd.read_csv(path)
    tissue, artery = (np.array([x.split() for x in table[c]], float) for c in ("C_tis", "C_aif"))
    step = table.tr[0]
    lags = step * np.arange(tissue.shape[1])
    kernel = jg.Convolution(lambda lag: jnp.interp(lag, lags, artery[0]))
    # The curves come from a discrete sum, which is the integral up to half a step later.
    fit = jg.invert(kernel, lags + step / 2, tissue, t0=0)
    return 6000 * fit(lags).max(axis=1) / table.cbf.to_numpy() - 1
