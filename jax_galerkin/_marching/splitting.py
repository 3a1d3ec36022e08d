"""How many pieces a graded panel needs when the kernel is not smooth away from s = t.

Interpolated samples, a kernel of finite support and a fast oscillation all defeat one Gauss rule
on a wide element of the past, and narrowing later elements does not help. So each band of lags is
cut into more and more pieces until rules of different sizes agree on them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.fusion import pack
from .._backend.loops import select, until
from .._equation.equation import Equation, confine
from .._galerkin.quadrature import gauss, lobatto
from .._index.reduction import Scales
from .grading import RATIO, Grading, panel_count, probe_offsets
from .tolerance import ratio

_MOST_PIECES = 4096  # in all bands together, which bounds the work on one element
_BAND = float(np.log(RATIO))


class Splitting(NamedTuple):
    """Band d holds the lags from `tops[d]` down to `tops[d] / RATIO`."""

    tops: Array
    widths: Array  # of a piece at the top of each band; infinite if the band needs no cut
    narrowest: Array  # the least of `widths` in this band and those of longer lags

    def fits(self, width: Array, lag: Array) -> Array:
        """Whether one panel of this width is enough, at this lag and all longer ones."""
        band = jnp.log(self.tops[0] / jnp.maximum(lag, self.tops[-1])) / _BAND
        return 2 * width <= self.narrowest[jnp.maximum(band, 0).astype(jnp.int32)]

    def pieces(self, growth: Array, shortest: Array, longest: Array, extent: Array) -> Array:
        """How many panels must share a total logarithmic `growth`, on lags in this range.

        `extent` is the distance from the focus of the grading to the far end of the panels.
        """
        tops = self.tops
        density = jnp.minimum(extent, tops) / self.widths
        density = jnp.where((tops > shortest) & (tops < RATIO * longest), density, 0).max()
        count = jnp.ceil(lax.stop_gradient(growth * density))
        return jnp.where(count < 2 * _MOST_PIECES, count, 2 * _MOST_PIECES).astype(jnp.int32)


class _Trial(NamedTuple):
    band: Array
    pieces: Array
    piece: Array
    gaps: Array  # between the rules, as a root sum of squares over the pieces so far
    mass: Array  # of those pieces
    below: Array  # the mass at shorter lags
    missed: Array


def split_bands(
    equation: Equation, scales: Scales, grading: Grading, used: Array, points: int, target: Array
) -> tuple[Splitting | None, Array]:
    """Pieces that reach the relative error `target`, and the error left where none do."""
    real, eps = equation.real, equation.eps
    if not equation.lagged:
        return None, jnp.zeros((), real)
    tops = equation.length * (RATIO ** -np.arange(64 if eps < 1e-10 else 24)).astype(real)
    bands = jnp.minimum(panel_count(tops[0] / grading.smooth_below), len(tops))
    nodes, weights, differences = (table.astype(real) for table in _rules(points))
    units = scales.units[:, None, None]

    def measure(trial: _Trial) -> tuple[Array, Array]:
        top = tops[trial.band]
        ends = (trial.piece + np.arange(2, dtype=np.int32)) / trial.pieces
        high, low = top * jnp.exp(-_BAND * ends.astype(real))
        t = confine(equation.t0 + probe_offsets(equation, top[None]), equation.t0, equation.t1)
        lag = jnp.broadcast_to(low + (high - low) * nodes, (len(t), len(nodes)))
        # Only the lag moves. What is rough in t or in s is for the elements to follow.
        s = jnp.broadcast_to(equation.before(t, t - top / 2)[:, None], lag.shape)
        samples = jnp.stack(equation.sample_kernel(t, s, lag, len(used) - 1))
        samples = jnp.where(jnp.isfinite(samples), samples, 0)
        sums = jnp.concatenate([jnp.abs(samples) @ weights, jnp.abs(samples @ differences)], -1)
        sums = (sums * units).sum(axis=2).max(axis=2)
        # An integral is judged beside the term that it is added to: A, or the derivative before.
        beside = jnp.concatenate([(scales.A @ scales.units)[None], sums[:-1, :, 0]])
        mass = (high - low) * sums[..., 0] + beside / trial.pieces
        return jnp.where(used, (high - low) * sums[..., 1:].max(axis=-1), 0), mass

    def advance(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        trial, pieces = unpack(state[0]), state[1]
        gaps, mass = measure(trial)
        summed = trial._replace(
            piece=trial.piece + 1, gaps=jnp.hypot(trial.gaps, gaps), mass=trial.mass + mass
        )
        error = ratio(summed.gaps, summed.mass + trial.below / RATIO).max()
        enough = error <= jnp.maximum(target, 64 * eps)
        again = start._replace(
            band=trial.band, pieces=2 * trial.pieces, below=trial.below, missed=trial.missed
        )
        onward = start._replace(
            band=trial.band - 1,
            below=jnp.maximum(trial.below, summed.mass),
            missed=jnp.maximum(trial.missed, jnp.where(enough, 0, error)),
        )
        spare = _MOST_PIECES - jnp.sum(pieces) + trial.pieces
        settled = enough | (2 * trial.pieces * (trial.band + 1) > spare)
        new = select(summed.piece < trial.pieces, summed, select(settled, onward, again))
        pieces = jnp.where(np.arange(len(tops)) == trial.band, trial.pieces, pieces)
        return pack(select(trial.band < 0, trial, new), real)[0], pieces

    rows, one = jnp.zeros(used.shape, real), jnp.int32(1)
    start = _Trial(bands - 1, one, 0 * one, rows, rows, rows, jnp.zeros((), real))
    packed, unpack = pack(start, real)
    packed, pieces = until(
        lambda state: unpack(state[0]).band < 0, advance, (packed, jnp.ones(len(tops), jnp.int32))
    )
    widths = jnp.where(pieces > 1, _BAND * tops / pieces, jnp.inf)
    longer = np.tril(np.ones((len(tops),) * 2, bool))
    return Splitting(tops, widths, jnp.where(longer, widths, jnp.inf).min(1)), unpack(packed).missed


def _rules(points: int) -> list[np.ndarray]:
    """Nodes, and the weights of one Gauss rule and of its differences from two others."""
    # Only a Lobatto rule sees a jump next to an end.
    rules = [gauss(points), gauss(points + 1), lobatto(points + 2)]
    signs = [[1, 1, 1], [0, -1, 0], [0, 0, -1]]
    weights = [np.outer(rule[1], sign) for rule, sign in zip(rules, signs, strict=True)]
    nodes = np.concatenate([rule[0] for rule in rules])
    return [nodes, *np.split(np.concatenate(weights), [1], axis=1)]
