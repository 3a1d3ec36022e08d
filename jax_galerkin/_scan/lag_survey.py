"""Cutting the range of lags into pieces on which the kernel is smooth.

Relaxation times over decades, a logarithm, a narrow delay, an oscillation and the knots of an
interpolant all defeat a single Gauss rule, and narrow elements do not help with the integral over
wide earlier ones. So the lags are surveyed once, from zero upward, much as elements are chosen.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import select, until, write
from .._element.discretisation import Discretisation
from .._element.lag_pieces import CAPACITY, PLACES, LagPieces
from .._element.scanning import (
    SCAN_POINTS,
    jumps_along,
    lower_orders,
    roughness,
    sampling_noise,
    scan_points,
    trial_move,
)
from .._equation import readings
from .._equation.equation import Equation, finite
from .._galerkin.quadrature import gauss
from .._trace.reading import Course, Reading
from .closer_look import Hidden, HoldsBack, Line, look_closer

_FREELY_SPENT = 3 * CAPACITY // 4  # after this many pieces, the rest are spread evenly
# The next piece starts after this share of a piece's width, so that the two overlap.
_ADVANCE = 0.75
# The next width aims at this share of the allowed error, so that few trials are rejected.
_AIM = 0.2
_MOST_GROWTH, _MOST_SHRINKING, _LEAST_SHRINKING = 4.0, 0.15, 0.6
_NARROWEST = 64  # the least width of a piece, in rounding errors of its lag
_NEARLY = 1.5  # a trial up to this many times the least width is kept whatever its error
# A piece may always be as narrow as this share of its lag, so that pieces can be graded toward
# zero.
_GRADED_SHARE = 0.25
# Shares of the interval at which t and s are held while the lag moves: late, and early.
_HELD_T, _HELD_S = np.array([1.0, 0.37]), np.array([0.61, 0.13])


class _Search(NamedTuple):
    start: Array
    width: Array  # of the next trial
    kept: Array
    mass: Array  # (layers, r): ∫ |k| over the pieces so far
    missed: Array
    heaviest: Array
    greatest: Array  # the mass of the piece that holds the lag `heaviest`
    jump_moves: Array
    rough_trials: Array | None  # how many this member has found rough, if it can be solved again
    done: Array


class _Measure(NamedTuple):
    error: Array  # (layers, r)
    mass: Array
    height: Array
    jump_moves: Array


def survey_lags(
    system: Discretisation, used_rows: Array, finest: Array | float = 0.0
) -> LagPieces | None:
    """`used_rows` marks the rows of each derivative that enter the integrals.

    Away from lag zero, no piece is narrower than the share `finest` of the interval.
    """
    equation = system.equation
    terms = [i for i, x in enumerate(equation.terms) if x.uses_lag or (x.uses_t and x.uses_s)]
    if not (terms and system.method.graded):
        return None
    real, eps, degree = equation.real, equation.eps, system.method.main.points
    # The kernel itself is always needed, to check the equation as it was given.
    used_rows = jnp.tile(
        used_rows[: system.order + 1].at[0].set(True), (1 + (system.probe is not None), 1)
    )
    floor = max(eps**5, float(np.finfo(real).tiny) ** 0.5)
    # `fmax` drops the NaN of a bad member, which must not reach those that it shares a mesh with.
    widest = 1 / system.strictest(jnp.fmax(equation.length / system.widest_panel, 1))

    def attempt(old: _Search, pieces: tuple[Array, Array]) -> tuple[_Search, tuple[Array, Array]]:
        start, end = old.start, jnp.minimum(old.start + old.width, 1)
        parts = zip(*(_measure(system, number, start, end) for number in terms), strict=True)
        measure = _Measure(*(functools.reduce(operator.add, part) for part in parts))
        relative = _relative_error(system, measure, old.mass, used_rows)
        excess = jnp.fmax(relative / system.accuracy, 0)
        if (count := old.rough_trials) is not None:
            old = old._replace(rough_trials=count + (excess > 0))
            excess = jnp.where(system.holds_back(count), 0, excess)
        excess = system.strictest(excess)

        left = (CAPACITY - 1 - old.kept).astype(real)
        forced = jnp.where(old.kept < _FREELY_SPENT, 0, (1 - start) / (_ADVANCE * left))
        narrowest = jnp.maximum(
            _NARROWEST * eps * start + floor, jnp.minimum(start * _GRADED_SHARE, finest)
        )
        accept = (excess <= 1) | (old.width <= _NEARLY * jnp.maximum(narrowest, forced))
        factor = (_AIM / excess) ** (1 / degree)
        weight = measure.mass[0].sum()
        moved = _Search(
            start=start + _ADVANCE * old.width,
            width=old.width * jnp.clip(factor, 1, _MOST_GROWTH),
            kept=old.kept + 1,
            mass=old.mass + _ADVANCE * measure.mass,
            missed=jnp.hypot(old.missed, jnp.where(relative > system.accuracy, relative, 0)),
            heaviest=jnp.where(weight > old.greatest, (start + end) / 2, old.heaviest),
            greatest=jnp.maximum(weight, old.greatest),
            jump_moves=old.jump_moves | measure.jump_moves,
            rough_trials=old.rough_trials,
            done=(end >= 1) | (old.kept >= CAPACITY - 1),
        )
        narrower = old.width * jnp.clip(factor, _MOST_SHRINKING, _LEAST_SHRINKING)
        new = select(accept, moved, old._replace(width=narrower))
        width = jnp.maximum(jnp.minimum(new.width, widest), jnp.maximum(narrowest, forced))
        # The last piece holds all that is left. A rejected trial is overwritten by the next.
        piece = jnp.where(old.done, np.inf, start), jnp.where(end >= 1, np.inf, old.width)
        return new._replace(width=width), write(pieces, old.kept, piece)

    zero, no = jnp.zeros((), real), jnp.array(False)
    mass = jnp.zeros(used_rows.shape, real)
    first = _Search(
        start=zero,
        width=widest,
        kept=jnp.int32(0),
        mass=mass,
        missed=zero,
        heaviest=zero + 0.5,
        greatest=zero,
        jump_moves=no,
        rough_trials=zero if system.is_trial else None,
        done=no,
    )
    unused = jnp.full(PLACES, np.inf, real)
    # On a shared mesh, packing would give each member its own copy of the values that all share.
    packing = None if system.shared_mesh else real
    last, (starts, widths) = until(lambda x: x.done, attempt, first, (unused, unused), packing)
    return LagPieces(
        starts=starts,
        widths=widths,
        heaviest=last.heaviest * equation.length,
        missed=last.missed,
        jump_moves=last.jump_moves,
    )


def _relative_error(
    system: Discretisation, measure: _Measure, mass: Array, used_rows: Array
) -> Array:
    """The error of an integral, relative to the term that it is added to:

    A, or the lower derivative.
    """
    count, scales = system.order + 1, system.scales
    beside = jnp.concatenate([(scales.A @ scales.units)[None], measure.height[: count - 1]])
    if system.probe is not None:
        # A change may matter although it is far smaller than the kernel, or the kernel is zero.
        beside = jnp.concatenate([beside, system.accuracy**0.5 * (beside + mass[:count])])
    return jnp.where(
        used_rows & (measure.error > 0), measure.error / (beside + mass + measure.mass), 0
    ).max()


def _measure(system: Discretisation, number: int, start: Array, end: Array) -> _Measure:
    """One term on the part of a piece that lies in its window."""
    equation, method = system.equation, system.method
    term, degree = equation.terms[number], method.main.points
    low, high = (term.within_window(equation.length * share) for share in (start, end))
    convolution = not (term.uses_t or term.uses_s)
    x = scan_points(SCAN_POINTS, degree, equation.eps, toward_zero=True)

    def lines_at(x: Array) -> tuple[Array, Array, Array]:
        return _lines(system, number, (low + (high - low) * x)[None], high)

    lines, sample = (
        lines_at(jnp.asarray(method.cast(x))),
        functools.partial(system.sample_kernel, number),
    )
    samples = finite(sample(*lines))

    error = roughness(samples, x, degree, integral=True)
    width = high - low
    if term.alpha is not None:
        # The weights for a singularity are exact only to half the degree, and are largest near lag
        # zero. So a piece that starts there is judged at that degree, and by its largest error.
        touching = roughness(samples, x, degree // 2 + 2, integral=False) / len(x) ** 0.5
        error = jnp.where(low > 0, error, touching)
        width = width * jnp.where(high > 0, high ** -term.alpha[..., None], 0)
    largest_time = high if convolution else jnp.maximum(jnp.abs(equation.t0), jnp.abs(equation.t1))
    if term.uses_lag and not convolution:
        # Along a line of constant t the kernel gets its lag exactly, so t adds no rounding.
        largest_time = jnp.where(np.arange(len(lines[0])) < len(_HELD_T), high, largest_time)
    error = jnp.maximum(error - sampling_noise(samples, largest_time, high - low), 0)
    both = term.uses_t and term.uses_s
    reading = readings.of_kernel(equation, number, t=both, s=both, lag=True)
    if system.scans and reading.sharp:
        error += look_along_lags(
            equation, reading, sample, lines_at, x, samples, low, high, degree, system.holds_back
        ).area
    if both:
        # The last two lines move t alone and s alone. Roughness along only one of them is in t or
        # in s, and the elements resolve it. Only what both show is roughness in the lag.
        common = jnp.minimum(error[..., -1:], error[..., -2:-1])
        error = jnp.concatenate([error[..., :-2], common, common], axis=-1)
    height = jnp.abs(samples) @ method.cast(np.gradient(x))

    def rows(entries: Array) -> Array:
        return entries.max(axis=-1) @ system.scales.integrand_units

    moves = jnp.array(False)
    if (probe := system.probe) is not None and reading.sharp:
        held = [x[: len(_HELD_T)] for x in lines] if term.uses_lag else lines
        move = trial_move((high - low) / jnp.max(largest_time))

        def moved(x: Array) -> Array:
            return lower_orders(probe, lambda eq, _: eq.terms[number].sample(*held)[0], x * move)

        moves = jumps_along(moved, equation.real, watched=True) & (high > low)
    return _Measure(
        error=rows(error * width), mass=rows(height * width), height=rows(height), jump_moves=moves
    )


def look_along_lags(
    equation: Equation,
    reading: Reading,
    sample: Callable[[Array, Array, Array], Array],
    lines: Callable[[Array], tuple[Array, Array, Array]],
    x: np.ndarray,
    samples: Array,
    low: Array,
    high: Array,
    degree: int,
    holds_back: HoldsBack = lambda _: False,
) -> Hidden:
    """What lies between the `samples` at x, on the lags from `low` to `high`."""
    levels = functools.partial(readings.levels_along_lines, reading)
    # A kernel that forms the lag in a way of its own has the rounding of t.
    of_time = jnp.abs(equation.t0) + equation.length
    line = Line(
        path=lambda x, _: lines(x),
        sample=sample,
        levels=levels,
        scanned=levels(None, *lines(jnp.asarray(x, equation.real))),
        distance=(low if reading.courses[1] is Course.FIXED else of_time) / (high - low),
        opaque_share=(high - low) / equation.length if reading.opaque else None,
    )
    return look_closer(line, x, samples, gauss(degree)[0], holds_back)


def _lines(
    system: Discretisation, number: int, lag: Array, high: Array
) -> tuple[Array, Array, Array]:
    """(t, s, lag) along lines that cross the lags up to `high`, one line in each row."""
    equation, spot = system.equation, system.spots[number]
    term, t0, t1 = equation.terms[number], equation.t0, equation.t1
    if not (term.uses_t or term.uses_s):
        return t1[None, None], t0[None, None], lag
    t, s = (t0 + equation.length * x.astype(equation.real)[:, None] for x in (_HELD_T, _HELD_S))
    t = jnp.minimum(t, t1)
    if spot is not None:
        t, s = spot.held(t, spot.t), spot.held(s, spot.s)
    if not (term.uses_t and term.uses_s):
        return t, s, lag
    # The kernel may form the lag in a way of its own, so also move t alone, and s alone.
    early = t0 + _HELD_S[1].item() * (equation.length - high)
    one_time_moves = [(jnp.minimum(early + lag, t1), early), (t1[None, None], t1 - lag)]
    pairs = [(t, s)] * term.uses_lag + one_time_moves
    t, s = (jnp.concatenate([pair[i] + 0 * lag for pair in pairs]) for i in (0, 1))
    return t, equation.clamp_s(t, s), lag
