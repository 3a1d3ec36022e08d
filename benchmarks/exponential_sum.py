"""A Caputo equation as a stiff system of ODEs, solved by SciPy's LSODA at its best setting.

For an order a below 1, the kernel t^(a - 1) / Γ(a) is sin(π a) / π times the integral of
exp((1 - a) z - t exp(z)) over all z. The trapezoid rule in z makes that a sum of exponentials, and
the memory under each exponential obeys an ODE.
"""

import functools
import itertools
import warnings

import numpy as np
from scipy.integrate import odeint
from timing import race

SLACKS = 10.0 ** np.arange(1, -5, -1)  # the accuracies that are tried, as multiples of the goal


def exponentials(order, end, accuracy):
    """Their weights and their rates of decay."""
    step = np.pi**2 / np.log(1 / accuracy)
    lowest, highest = np.log(accuracy ** (1 / (2 - order)) / end), -np.log(accuracy) / order
    z = np.arange(lowest, highest, step)
    weights = step * np.sin(np.pi * order) / np.pi * np.exp((1 - order) * z)
    # The terms below the lowest hardly decay on the interval, so one constant stands for them all.
    constant = weights[0] / np.expm1((1 - order) * step)
    return np.append(constant, weights), np.append(0, np.exp(z))


def solve(rate, jacobian, order, start, end, accuracy, tolerance):
    """y at the end."""
    (weights, decays), size = exponentials(order, end, accuracy), len(start)
    start, diagonal = np.array(start), np.diag(np.repeat(decays, size))
    spread = np.outer(weights, np.ones_like(weights))

    def y_of(parts):
        return start + parts.reshape(-1, size).sum(axis=0)

    def slopes(parts, t):
        sources = weights[:, None] * rate(t, y_of(parts).tolist())
        return (sources - decays[:, None] * parts.reshape(-1, size)).ravel()

    def slopes_jacobian(parts, t):
        return np.kron(spread, jacobian(y_of(parts))) - diagonal

    zeros, options = np.zeros(len(diagonal)), {"rtol": tolerance, "atol": tolerance}
    return y_of(odeint(slopes, zeros, [0, end], Dfun=slopes_jacobian, mxstep=10**5, **options)[-1])


def quickest(rate, jacobian, order, start, end, exact, goal):
    """The quickest call whose error at the end is at most `goal`."""
    calls = [
        functools.partial(solve, rate, jacobian, order, start, end, goal * a, goal * b)
        for a, b in itertools.product(SLACKS, repeat=2)
    ]
    with warnings.catch_warnings(action="ignore"):  # LSODA gives up at some settings
        enough = [call for call in calls if np.abs(call() - exact).max() <= goal]
    return enough[np.argmin(race(*enough, rounds=3))]
