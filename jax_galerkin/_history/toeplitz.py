"""The history of a convolution on equal elements, which is a block Toeplitz product.

Unlike the `sweep` over blocks, this stays fast for a kernel that oscillates for ever. The latest
elements are summed directly. Longer lags go through the FFT, in two tiers of spans. A span of B
elements needs only lags of B or more, so its sources are known before it starts. The work grows as
N^(3/2), and the program does not grow at all.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.fusion import stored
from .._backend.loops import read, repeat, write
from .._backend.tracing import with_loops
from .._element.discretisation import Discretisation
from .._element.element import Element, element_on
from .columns import Columns, column_count
from .panels import Source, smooth_weights, source_weights
from .past import Past
from .running_sums import no_sums
from .sweep import widest_source

State = TypeVar("State")
# This many latest elements are summed directly, since a shorter transform costs more than it saves.
_DIRECT = 16
_FEWEST_ELEMENTS = 3 * _DIRECT
_LARGEST_TABLE = 2**27  # entries of the table of weights, which bounds its memory


class Handed(NamedTuple):
    """Stands in for the `History` on one element, whose past `march` has summed."""

    summed: Past
    pushed: Array | None = None

    def past(self, *_: Any) -> Past:
        return self.summed

    def push(self, system: Any, element: Any, index: Any, values: Array, kept: Any) -> "Handed":
        return self._replace(pushed=values)


def applies(system: Discretisation, count: int) -> bool:
    method, equation = system.method, system.equation
    block = equation.size * equation.integrands * len(method.test_nodes) * method.main.points
    fits = count * system.layers * block <= _LARGEST_TABLE
    worthwhile = bool(system.swept) and count >= _FEWEST_ELEMENTS
    return equation.convolution and worthwhile and fits and not equation.large


@with_loops()
def march(
    system: Discretisation,
    edges: Array,
    advance: Callable[[Array, Past, State], tuple[Array, State]],
    state: State,
) -> State:
    """Call `advance(index, past, state)` on each element. It also returns the values to store."""
    method, equation, count = system.method, system.equation, len(edges) - 1
    element = element_on(system, edges, 0)
    tables = method.each(_table(system, element, count), -2)
    # Laid out once for plain matrix products, since XLA would transpose on every turn.
    recent = [stored(_as_matrix(table[_DIRECT - 1 : 0 : -1])) for table in tables]
    mass = jnp.abs(tables[-1][:, : system.order + 1]).sum(axis=-1).mean(axis=-1)
    spans = _spans(count)
    tiers = zip(spans, [*spans[1:], count], strict=True)
    spectra = [[_spectra(table, low, high) for table in tables] for low, high in tiers]

    def columns_of(values: Array) -> list[Array]:
        return Columns.of(system, values, values.ndim - 3).of_each_scheme

    def sizes_in(rows: Array) -> Array:
        size = Columns.of(system, rows, axis=1).size
        assert size is not None
        return size

    def run(
        tier: int, start: Array, length: int, pending: list[Array] | None, carry: tuple
    ) -> tuple:
        span = spans[tier]

        def block(number: Array, carry: tuple) -> tuple:
            first, history = start + number * span, carry[0]
            segments = spectra[tier][0].shape[1] // (equation.integrands * method.main.points)
            windows = first - span * jnp.arange(2, segments + 2, dtype=jnp.int32)
            sources = _rows(history, windows[:, None] + jnp.arange(2 * span, dtype=jnp.int32))
            sums = list(map(_convolve, spectra[tier], columns_of(sources)))
            if pending is not None:
                shares = [lax.dynamic_slice_in_dim(x, number * span, span) for x in pending]
                sums = list(map(jnp.add, sums, shares))
            if tier > 0:
                return run(tier - 1, first, span, sums, carry)
            back = first + _DIRECT - 1 - jnp.arange(_DIRECT, count, dtype=jnp.int32)
            far = _sizes(mass[_DIRECT:], _rows(sizes_in(history), back)) if method.audited else 0

            def one(offset: Array, carry: tuple) -> tuple:
                history, running, state = carry
                window = lax.dynamic_slice_in_dim(history, first + offset, _DIRECT - 1)
                parts = zip(columns_of(window), recent, read(sums, offset), tables, strict=True)
                values = [_summed(*part) for part in parts]
                past = Past(values, None, None)
                if method.audited:
                    sizes = far + _sizes(mass[_DIRECT - 1 : 0 : -1], sizes_in(window))
                    sizes = jnp.broadcast_to(sizes[..., None], (*sizes.shape, method.auditor.tests))
                    past = Past(values, sizes, jnp.zeros(equation.size, equation.real))
                past = past if running is None else running.added_to(system, past)
                new, state = advance(first + offset, past, state)
                running = running and running.with_element(
                    system, element_on(system, edges, first + offset), new
                )
                return write(history, first + offset + _DIRECT - 1, new), running, state

            return lax.fori_loop(jnp.int32(0), jnp.minimum(span, count - first), one, carry)

        blocks = (jnp.minimum(length, count - start) + span - 1) // span
        return lax.fori_loop(jnp.int32(0), blocks, block, carry)

    # Rows of zeros stand for the time before t0.
    shape = (_DIRECT - 1 + count, column_count(system), equation.integrands, method.main.points)
    start = jnp.zeros(shape, equation.dtype), no_sums(system), state
    return run(len(spans) - 1, jnp.int32(0), count, None, start)[-1]


def _rows(history: Array, indices: Array) -> Array:
    return history[jnp.maximum(indices + _DIRECT - 1, 0)]


def _as_matrix(table: Array) -> Array:
    """(distances, layers, r, m, tests, points) as (distances m points, layers r tests)."""
    rows = table.transpose(0, 3, 5, 1, 2, 4)
    return rows.reshape(math.prod(rows.shape[:3]), -1)


def _summed(window: Array, recent: Array, far: Array, table: Array) -> Array:
    """(layers, r, columns, tests): the latest elements, added to the sum over the others."""
    _, layers, r, _, tests, _ = table.shape
    values = jnp.swapaxes(window, 0, 1).reshape(window.shape[1], -1) @ recent + far
    return jnp.moveaxis(values.reshape(-1, layers, r, tests), 0, 2)


def _sizes(mass: Array, rows: Array) -> Array:
    return (mass * jnp.abs(rows).mean(axis=-1)[:, None, None]).sum(axis=0)


def _spans(count: int) -> list[int]:
    middle = _DIRECT * 2
    while middle * middle < 2 * _DIRECT * count and 4 * middle <= count:
        middle *= 2
    return [_DIRECT, middle]


def _table(system: Discretisation, element: Element, count: int) -> Array:
    """(count, layers, r, m, tests, points): the effect of an element at each distance."""
    width = element.width
    gaps = width * jnp.arange(count - 1, dtype=system.equation.real)

    def source(gap: Array) -> Source:
        return Source(0 * width, width, gap)

    table = jax.vmap(lambda gap: smooth_weights(system, element, source(gap)).values)(gaps)
    if system.pieces is not None or system.equation.singular:
        room = lax.map(lambda gap: widest_source(system, element, gap)[1], gaps)
        needs_cuts = width > room
        places = jnp.argsort(~needs_cuts).astype(jnp.int32)

        def mend(turn: Array, active: Array, table: Array) -> Array:
            place = read(places, turn)
            cut = read(needs_cuts, place)
            return write(
                table, place, source_weights(system, element, source(read(gaps, place)), cut).values
            )

        table = repeat(jnp.sum(needs_cuts, dtype=jnp.int32), mend, table)
    return jnp.concatenate([jnp.zeros_like(table[:1]), table])


def _spectra(table: Array, span: int, end: int) -> Array:
    """The lags from `span` to `end`, in segments of `span`, each padded and transformed.

    Shape (frequencies, segments * m * points, 2 * layers * r * tests): real and imaginary parts
    side by side, because XLA multiplies real matrices several times faster.
    """
    lags = table[span:end]
    lags = jnp.pad(lags, [(0, -len(lags) % span)] + [(0, 0)] * (lags.ndim - 1))
    transform = jnp.fft.fft if jnp.iscomplexobj(table) else jnp.fft.rfft
    spectra = transform(lags.reshape(-1, span, *lags.shape[1:]), 2 * span, axis=1)
    spectra = spectra.transpose(1, 0, 4, 6, 2, 3, 5)
    spectra = spectra.reshape(len(spectra), math.prod(spectra.shape[1:4]), -1)
    return stored(jnp.concatenate([spectra.real, spectra.imag], axis=2))


def _convolve(spectra: Array, sources: Array) -> Array:
    """Overlap-save: each window of two spans of sources gives one span of sums."""
    fft = jnp.fft
    forward, back = (fft.fft, fft.ifft) if jnp.iscomplexobj(sources) else (fft.rfft, fft.irfft)
    waves = forward(sources, axis=1).transpose(1, 2, 0, 3, 4)
    waves = waves.reshape(*waves.shape[:2], -1)
    parts = jnp.concatenate([waves.real, waves.imag], axis=1) @ spectra
    (rr, ri), (ir, ii) = (jnp.split(half, 2, axis=2) for half in jnp.split(parts, 2, axis=1))
    sums = back(lax.complex(rr - ii, ri + ir), axis=0)
    return sums[len(sums) // 2 :]
