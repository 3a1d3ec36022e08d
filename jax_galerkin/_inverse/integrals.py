"""The integral of the kernel times each B-spline, up to each sample's time.

A sample's lags are cut into panels at the knots, at the ends of each window, and geometrically
toward the shortest lag, where a kernel may be singular or steep. To resolve any other feature,
every panel is split into equal parts, whose number doubles until the integrals settle.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.elementary import power
from .._backend.tracing import with_loops
from .._backend.walks import Walk, sum_over
from .._element.scanning import cell_widths, scan_points
from .._equation import readings
from .._equation.equation import Equation, Term, finite
from .._equation.status import Status
from .._galerkin.quadrature import gauss, singular_weights
from .._scan.lag_survey import look_along_lags
from .splines import DEGREE, interval_of, knots_for, local_splines

# This many Gauss points reach 1e-8 on a panel whose end lags have this ratio.
_POINTS, _GRADING = 8, 4.0
_SHORTEST_PANEL = 0.75  # the shortest panel is eps**this times a sample's range of lags
# The error of the integrals, relative to the largest. It is far below the noise of a measurement.
_TOLERANCE = 1e-7
_ROUNDING = 50  # epsilons by which two sums of the same integral may differ
# Convergence is fast if one doubling lowers the change by this factor. With kinks it is about 4.
_FAST_FALL = 30
# The most parts in all intervals together, which bounds the time for a rough kernel.
_MOST_PARTS = 8192
_FAINT = 1e-5  # a feature with a smaller share of the integral is not worth more parts
_LAG_POINTS = 1024  # at which the kernel is scanned
_SCAN_DEGREE = 16
_MOST_ROWS = 256  # the most samples that are integrated at once, which bounds the memory


class Integrals(NamedTuple):
    matrix: Array  # (samples, splines)
    knots: Array
    error: Array  # relative to the largest integral, or zero if they settled
    status: Array  # of the kernel and the times; the rest is meaningless unless it is zero
    time: Array  # at which the kernel is not finite


class _Pass(NamedTuple):
    matrix: Array
    parts: Array
    change: Array  # since the pass before, relative to the largest integral
    more: Array


def integrate(equation: Equation, times: Array, differentiable: bool) -> Integrals:
    """`differentiable` adds a pass that has derivatives, which the search for the parts lacks."""
    rising = jnp.all(jnp.diff(times) > 0) & (equation.t0 <= times[0]) & (equation.length < np.inf)
    knots = knots_for((times - equation.t0) / equation.length)
    matrix, parts, error = _settled(*lax.stop_gradient((equation, times, knots)))
    sound = jnp.all(jnp.isfinite(matrix), axis=1)
    if differentiable:
        matrix = _in_parts(equation, times, knots, parts, reversible=True)
    status = jnp.select(
        [~rising, equation.invalid != 0, _is_unbounded(equation, times), ~jnp.all(sound)],
        [
            np.int32(Status.BAD_INTERVAL),
            equation.invalid,
            np.int32(Status.SINGULAR_KERNEL),
            np.int32(Status.NONFINITE_KERNEL),
        ],
    )
    # The estimate still runs after a fault, so it gets harmless numbers.
    knots = jnp.where(rising, knots, jnp.linspace(0, 1, len(knots), dtype=knots.dtype))
    return Integrals(
        matrix=finite(matrix),
        knots=knots,
        error=error,
        status=status,
        time=times[jnp.argmin(sound)],
    )


def _settled(equation: Equation, times: Array, knots: Array) -> tuple[Array, Array, Array]:
    """The matrix, the number of parts that it took, and its error if that was not enough."""
    tolerance = max(_TOLERANCE, _ROUNDING * equation.eps)
    areas, spans = _narrow_features(equation)

    def unmet(parts: Array) -> Array:
        """The area of the features that may lie between the points of these parts."""
        return jnp.where(spans * parts * (len(knots) - 1) < 1, areas, 0).sum()

    def double(state: _Pass) -> _Pass:
        parts = jnp.maximum(2 * state.parts, 1)
        matrix = _in_parts(equation, times, knots, parts, reversible=False)
        # Running sums measure the effect on a smooth y, in which neighbours' errors may cancel.
        change = jnp.abs(jnp.cumsum(matrix - state.matrix, axis=1)).max()
        change /= jnp.abs(matrix).sum(axis=1).max()
        # With kinks in the kernel, digits come slowly. The more they cost, the fewer are wanted.
        worthwhile = (change < state.change / _FAST_FALL) | (change > _TOLERANCE * parts**2 / 4)
        affordable = 2 * parts * (len(knots) - 1) <= _MOST_PARTS
        wanted = ((change > tolerance) & worthwhile) | (unmet(parts) > _FAINT)
        more = (parts == 1) | (wanted & affordable)
        return _Pass(matrix=matrix, parts=parts, change=change, more=more)

    zero = jnp.zeros((), equation.real)
    start = _Pass(_zeros(equation, times, knots), jnp.int32(0), zero, more=jnp.array(True))
    last = lax.while_loop(lambda state: state.more, double, start)
    error = jnp.maximum(last.change, unmet(last.parts))
    return last.matrix, last.parts, jnp.where(error > tolerance, error, 0)


def _narrow_features(equation: Equation) -> tuple[Array, Array]:
    """For each term, what a scan of the last sample's lags misses, and how wide that is.

    They are shares of the integral of |k| and of the record.
    """
    x = scan_points(_LAG_POINTS, _SCAN_DEGREE, equation.eps, toward_zero=True)
    zero = jnp.zeros((), equation.real)
    found = [(zero, zero, zero)]
    for number, term in enumerate(equation.terms):
        low, high = term.within_window(zero), term.within_window(equation.length)

        def line(x: Array, low: Array = low, high: Array = high) -> tuple[Array, Array, Array]:
            t, lag = equation.t1[None, None], (low + (high - low) * x)[None]
            return t, equation.clamp_s(t, t - lag), lag

        def sample(t: Array, s: Array, lag: Array, term: Term = term) -> Array:
            return term.sample(t, s, lag)[0][0, 0, 0]

        reading = readings.of_kernel(equation, number, s=True, lag=True)
        if reading.sharp:
            samples, share = (
                finite(sample(*line(jnp.asarray(x, equation.real)))),
                (high - low) / equation.length,
            )
            hidden = look_along_lags(
                equation, reading, sample, line, x, samples, low, high, _SCAN_DEGREE
            )
            mass = jnp.abs(samples) @ cell_widths(x).astype(equation.real) + hidden.area
            found.append((share * mass, share * hidden.area, share * hidden.span))
    masses, areas, spans = jnp.array(found).T
    return finite(areas / masses.sum()), spans


def _zeros(equation: Equation, times: Array, knots: Array) -> Array:
    return jnp.zeros((len(times), len(knots) - 1 + DEGREE), equation.dtype)


def _in_parts(
    equation: Equation, times: Array, knots: Array, parts: Array, reversible: bool
) -> Array:
    blocks = math.ceil(len(times) / _MOST_ROWS)
    padded = jnp.pad(times, (0, -len(times) % blocks), mode="edge").reshape(blocks, -1)

    def one_part(done: Array) -> Array:
        @jax.checkpoint
        def block(t: Array) -> Array:
            rows = [_rows(equation, term, t, knots, done - 1, parts) for term in equation.terms]
            return functools.reduce(jnp.add, rows)

        with with_loops():
            return lax.map(block, padded).reshape(padded.size, -1)[: len(times)]

    walk = Walk(jnp.int32(0), lambda done: done < parts, lambda done: done + 1)
    return sum_over(walk, one_part, _zeros(equation, times, knots), reversible)


def _rows(
    equation: Equation, term: Term, times: Array, knots: Array, part: Array, parts: Array
) -> Array:
    """What one part of every panel of one term gives. The axes are (sample, panel, point)."""
    shortest = jnp.zeros((), equation.real) if term.start is None else term.start
    # A sample with no lags takes those of the last, at which the kernel has a value, and is zero.
    empty = (times - equation.t0 <= shortest)[:, None, None]
    t = jnp.where(empty, equation.t1, times[:, None, None])
    elapsed = t - equation.t0
    longest = elapsed if term.end is None else jnp.minimum(elapsed, term.end)
    reach = jnp.maximum(longest - shortest, 0)
    cuts = _cuts(*lax.stop_gradient((elapsed - shortest - equation.length * knots[:, None], reach)))
    share = jnp.diff(cuts, axis=1) / parts
    used = share > 0
    nodes, weights = (jnp.asarray(x, equation.real) for x in gauss(_POINTS))
    first, width = jnp.where(used, cuts[:, :-1] + part * share, 1 / 2), reach * share
    lag = shortest + reach * (first + share * nodes)

    if term.alpha is not None:
        alpha, touches = term.alpha[0, 0], (shortest == 0) & (first == 0)
        weights = jnp.where(touches, singular_weights(alpha, _POINTS), weights)
        weights = weights * power(jnp.where(touches, width, lag), -alpha)
    flat = lag.reshape(len(times), -1)
    kernel = term.sample(t[:, 0], equation.clamp_s(t[:, 0], t[:, 0] - flat), flat)[0][0, 0]
    weighted = jnp.where(used & ~empty, kernel.reshape(lag.shape) * width * weights, 0)

    x = (elapsed - lag) / equation.length
    interval = interval_of(knots, x[..., _POINTS // 2, None])
    sums = jnp.stack(
        [jnp.sum(weighted * y, axis=-1) for y in local_splines(knots, interval, x)], -1
    )
    places = jnp.arange(len(times))[:, None, None], interval + jnp.arange(DEGREE + 1)
    return _zeros(equation, times, knots).at[places].add(sums)


def _cuts(at_knots: Array, reach: Array) -> Array:
    """The ends of each sample's panels, in order, as shares of its range of lags."""
    levels = math.ceil(-_SHORTEST_PANEL * math.log(np.finfo(reach.dtype).eps, _GRADING))
    graded = np.append(0, _GRADING ** -np.arange(levels + 1.0)).astype(reach.dtype)[:, None]
    shares = at_knots / jnp.where(reach > 0, reach, 1)
    # A knot within rounding of the shortest lag would leave a panel too thin to sample.
    shares = jnp.where(shares < graded[-1], 0, jnp.minimum(shares, 1))
    return jnp.sort(jnp.concatenate([shares, graded + jnp.zeros_like(reach)], axis=1), axis=1)


def _is_unbounded(equation: Equation, times: Array) -> Array:
    """Whether a term is infinite all along its shortest lag, apart from its declared power."""
    equation, t = lax.stop_gradient((equation, times[1:, None]))

    def unbounded(term: Term) -> Array:
        lag = term.within_window(jnp.zeros_like(t))
        return jnp.all(jnp.isinf(term.sample(t, t - lag, lag)[0]))

    return functools.reduce(jnp.logical_or, map(unbounded, equation.terms))
