"""Infections, inferred from reported cases through the delay between the two:

    cases in the week up to t = ∫ w(t - s) infections(s) ds + noise.

The CSV file is one that reproduction_number.py reads. The delay is an assumption, here a gamma
distribution with a mean of 9 days, and only infections that get reported are counted.
"""

import jax
import numpy as np
from figures import save
from jax.scipy.stats import gamma
from measurements import UnusableFile, run_on_file
from reproduction_number import WEEK, read_cases

import jax_galerkin as jg

SHAPE, SCALE = 4.0, 2.25  # of the delay, in days
LEAD = 14  # days before the first report on which infections may have begun
IRREGULARITY = 0.1  # of testing and reporting, as a share of a week's cases
FEWEST_WEEKS = 8


def reported_this_week(lag):
    """w: the chance that an infection `lag` days ago was reported in the last seven."""
    return gamma.cdf(lag, SHAPE, scale=SCALE) - gamma.cdf(lag - WEEK, SHAPE, scale=SCALE)


def known_infections(t):
    return 900 * np.exp(-(((t - 50) / 18) ** 2)) + 1500 * np.exp(-(((t - 150) / 28) ** 2))


def generated_cases(days=210):
    random = np.random.default_rng(0)
    hours = np.arange(-24 * LEAD, 24 * days) / 24
    infected = np.repeat(hours, random.poisson(known_infections(hours) / 24))
    reported = infected + random.gamma(SHAPE, SCALE, len(infected))
    cases = np.histogram(reported, np.arange(days + 1))[0]
    return np.datetime64("2020-03-01") + np.arange(days), cases


def infer(cases):
    """Weekly sums hide the reporting cycle. With no overlap, their errors are independent."""
    ends = np.arange(len(cases) % WEEK + WEEK, len(cases) + 1, WEEK)
    if len(ends) < FEWEST_WEEKS:
        raise UnusableFile(f"it needs {FEWEST_WEEKS} weeks of data after a week with ten cases.")
    weekly = cases[len(cases) % WEEK :].reshape(-1, WEEK).sum(axis=1)
    noise = np.sqrt(1 + weekly + (IRREGULARITY * weekly) ** 2)  # a count's variance is its mean
    kernel = jg.Convolution(reported_this_week)
    return jg.invert(kernel, ends, weekly, t0=-LEAD, noise=noise, nonnegative=True)


def main(path, columns=None):
    if path is None:
        print("No file was given, so the cases are generated from known infections.")
    dates, cases = generated_cases() if path is None else read_cases(path, columns)
    fit, days, dates = infer(cases), np.arange(len(cases)), np.datetime_as_string(dates, "D")
    recent = len(cases) - round(SHAPE * SCALE)  # from this day on, y only continues its trend
    for day in days[: recent : 2 * WEEK]:
        print(f"{dates[day]}  {fit(day):6.0f} ± {1.96 * fit.std(day):.0f} infections")
    print(f"Most infections since {dates[recent]} are not reported yet.")

    figure = fit.plot()
    top, bottom = figure.axes
    if path is None:
        bottom.plot(days, known_infections(days), "k--", linewidth=1, label="known")
    bottom.axvspan(recent, len(cases), color="0.5", alpha=0.3, label="mostly not reported yet")
    bottom.legend()
    top.set(ylabel="cases a week")
    bottom.set(ylabel="infections a day", xlabel=f"days since {dates[0]}")
    save(figure, "infections")
    return dates, fit


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_on_file(main, __doc__)
