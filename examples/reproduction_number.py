"""The reproduction number R(t) of an epidemic, fitted to daily cases through the renewal equation

    i(t) = i0(t) + R(t) ∫ w(t - s) i(s) ds.

The CSV file has columns of consecutive dates and of cases. It was written for
data/CH_covid_cases_reported.csv of lo-hfk/epyestim (MIT, copyright 2020 Lorenz Hilfiker and
Johannes Josi), which is also the source of the serial interval w. R is by date of report: it is
not corrected for the delay from infection, or for changes in testing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from figures import save
from jax.scipy.stats import gamma
from measurements import UnusableFile, consecutive_days, numbers, read_columns, require, run_on_file
from scipy.optimize import least_squares

import jax_galerkin as jg

SHAPE, SCALE = 6.5, 0.62  # of the gamma serial interval, in days
SPACING = 10.0  # days between the bumps that make up log R
STIFFNESS = 0.3  # the weight of the second differences of log R
WEEK = 7


class Fit(NamedTuple):
    parameters: np.ndarray  # log of the seed, then the heights of the bumps
    incidence: jg.Solution
    misfit: float  # root mean square, of the logarithms of weekly sums


def read_cases(path, chosen=None):
    """Dates and counts, from the first week with at least ten cases."""
    wanted = {
        "the date": "date|day|datum",
        "the daily cases": r"((new|daily)[ _]?)?(cases|count)\b",
    }
    days, counts = read_columns(path, wanted, chosen)
    dates, cases = consecutive_days(days), numbers(counts, whole=True)
    require(cases >= 0, counts, "a negative count. Spread a correction over the days before it.")
    under_way = np.flatnonzero((cases > 0) & (np.convolve(cases, np.ones(WEEK))[WEEK - 1 :] >= 10))
    if not len(under_way) or len(cases) - under_way[0] < 4 * WEEK:
        raise UnusableFile("it needs four weeks of data after a week with ten cases.")
    return dates[under_way[0] :], cases[under_way[0] :]


def reproduction(t, parameters):
    heights = parameters[1:]
    weights = jax.nn.softmax(-((t / SPACING + 1 - jnp.arange(len(heights))) ** 2))
    return jnp.exp(weights @ heights)


def renewal_equation(days, R):
    return jg.IAE.second_kind(
        kernel=lambda t, s, p: R(t, p) * gamma.pdf(t - s, SHAPE, scale=SCALE),
        rhs=lambda t, p: jnp.exp(p[0] - t / 3),  # imported cases, which start the epidemic
        interval=(0, days),
    )


def daily(incidence, days):
    nodes, weights = jg.gauss_legendre(3, (0, 1))
    return incidence(jnp.arange(float(days))[:, None] + nodes[None]) @ weights


def log_weekly(cases):
    """Weekly sums hide the reporting cycle, in which weekend cases arrive on Monday."""
    return jnp.log(1 + jnp.convolve(cases, jnp.ones(WEEK), mode="valid"))


def fit(cases):
    days, observed = len(cases), log_weekly(cases)
    problem = renewal_equation(days, reproduction)

    def solve(parameters, **options):
        return jg.solve(problem, parameters, n=8, mesh=days // 4, **options)

    def residuals(parameters):
        gaps = log_weekly(daily(solve(parameters, estimate=False), days)) - observed
        return jnp.concatenate([gaps, STIFFNESS * jnp.diff(parameters[1:], 2)])

    start = np.append(np.log(cases[:WEEK].mean()), np.zeros(int(days / SPACING) + 3))
    result = least_squares(jax.jit(residuals), start, jax.jit(jax.jacfwd(residuals)))
    if not result.success:
        raise UnusableFile(f"the fit did not converge. {result.message}")
    # The fit skipped the error estimate for speed, so the answer is checked once.
    incidence = solve(result.x, rtol=1e-4)
    return Fit(result.x, incidence, np.sqrt(np.mean(result.fun[: len(observed)] ** 2)))


def known_reproduction(t, _=None):
    return 1.1 + 0.4 * jnp.cos(t / 15)


def generated_cases(days=140):
    incidence = jg.solve(renewal_equation(days, known_reproduction), np.log([100.0]), rtol=1e-6)
    dates = np.datetime64("2020-03-01") + np.arange(days)
    return dates, np.random.default_rng(0).poisson(daily(incidence, days)).astype(float)


def plot(dates, cases, model, R, known):
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7.5, 5), layout="constrained")
    top.semilogy(dates, np.where(cases > 0, cases, np.nan), ".", color="0.6", label="reported")
    top.semilogy(dates, model, label="renewal equation")
    top.set(ylabel="cases a day", title="Reproduction number, by date of report")
    bottom.plot(dates, R, label="fitted")
    if known is not None:
        bottom.plot(dates, known, "k--", label="known")
    bottom.axhline(1, color="0.6", linewidth=1)
    bottom.set(ylabel="R(t)")
    top.legend(), bottom.legend(), figure.autofmt_xdate()
    save(figure, "reproduction_number")


def main(path, columns=None):
    if path is None:
        print(
            "No file was given, so the cases are generated from a known R(t), with Poisson noise."
        )
    dates, cases = generated_cases() if path is None else read_cases(path, columns)
    result = fit(cases)
    t = np.arange(len(cases)) + 0.5
    R = np.asarray(jax.vmap(reproduction, (0, None))(t, result.parameters))
    print(f"{result.incidence}\nThe weekly sums are matched to {result.misfit:.1%}.")
    for date, value in list(zip(dates, R, strict=True))[WEEK :: 2 * WEEK]:
        print(f"{np.datetime_as_string(date, 'D')}  R = {value:.2f}")
    known = known_reproduction(t) if path is None else None
    if known is not None:
        gap = np.abs(R - known)[WEEK:-WEEK].max()
        print(f"Apart from the first and last week, R is recovered to within {gap:.3f}.")
    plot(dates, cases, daily(result.incidence, len(cases)), R, known)
    return dates, R, result


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_on_file(main, __doc__)
