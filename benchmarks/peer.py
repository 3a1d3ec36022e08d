"""voles at its best setting, for y = 1 + ∫ K(t - s) y ds."""

import functools
import itertools
import warnings

import numpy as np
import voles
from timing import race

SETTINGS = list(itertools.product(["collocation", "product"], range(4, 8)))
_MOST_SAMPLES = 400_000


def solve(kernel, length, quadrature, divisions, intervals):
    """Its grid, and its values there."""
    samples = intervals * divisions ** (2 if quadrature == "collocation" else 1)
    t = np.linspace(0, length, samples + 1)
    values = voles.solve_VIE_2(
        kernel_values=kernel(t),
        g_values=np.ones_like(t),
        time_step=length / samples,
        coll_divs=divisions,
        quadrature=quadrature,
        show_warnings=False,
    )
    return t, values


def error(kernel, exact, length, *setting):
    with warnings.catch_warnings(action="ignore"):
        t, values = solve(kernel, length, *setting)
        return np.abs(values - exact(t)).max()


def fewest(enough, first, last, slack=1.03):
    """The smallest count from `first` to `last` that is enough, to within `slack`, or None."""
    low, high = first - 1, first
    while not enough(high):
        if high >= last:
            return None
        low, high = high, min(2 * high, last)
    while high > max(low + 1, slack * low):
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def best_setting(cases, length, goal):
    """The quickest setting at which every (kernel, exact solution) has an error below `goal`."""

    def enough(setting, intervals):
        return all(error(*case, length, *setting, intervals) <= goal for case in cases)

    found = []
    for quadrature, divisions in SETTINGS:
        last = _MOST_SAMPLES // divisions ** (2 if quadrature == "collocation" else 1)
        try:
            test = functools.partial(enough, (quadrature, divisions))
            intervals = fewest(test, max(2, int(length / 4)), last)
        except (ImportError, NotImplementedError):  # not among its compiled settings
            continue
        if intervals is not None:
            found.append((quadrature, divisions, intervals))
    calls = [functools.partial(solve, cases[0][0], length, *setting) for setting in found]
    return found[np.argmin(race(*calls, rounds=5))]


def describe(setting):
    return "{} quadrature, coll_divs={}, {} intervals".format(*setting)
