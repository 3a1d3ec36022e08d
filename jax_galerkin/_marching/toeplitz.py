"""The history of a convolution on equal elements, which is a block Toeplitz product.

The latest elements are summed directly. Longer lags go through the FFT, in two tiers of blocks.
A block of B elements needs only lags of B or more, so its sources are known before it starts.
The work grows as N^(3/2), and the program does not grow at all.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from .._backend.fusion import stored
from .element import Discretisation, Element, weighted_kernel
from .history import Past, graded_terms

State = TypeVar("State")
_DIRECT = 16
_FEWEST_ELEMENTS = 3 * _DIRECT
_LARGEST_TABLE = 2**27


def applies(system: Discretisation, count: int) -> bool:
    scheme, equation = system.scheme, system.equation
    entries = count * (system.order + 1) * equation.size**2 * scheme.tests * scheme.points
    return equation.time_invariant and count >= _FEWEST_ELEMENTS and entries <= _LARGEST_TABLE


def sweep(
    system: Discretisation,
    element: Element,
    count: int,
    advance: Callable[[Array, Past, State], State],
    solved: Callable[[State], Array],
    state: State,
) -> State:
    """Call `advance(index, past, state)` on each element. `solved` reads the coefficients."""
    table = _blocks(system, element, count)
    _, orders, r, _, tests, _ = table.shape
    # Laid out once for plain matrix products, since XLA would transpose on every turn.
    recent = stored(
        table[_DIRECT - 1 : 0 : -1].transpose(0, 3, 5, 1, 2, 4).reshape(-1, orders * r * tests)
    )
    mass = jnp.abs(table[..., 0]).mean(axis=-1)
    spans = _spans(count)
    spectra = [
        _spectra(table, low, high) for low, high in zip(spans, [*spans[1:], count], strict=True)
    ]

    def earlier(state: State, indices: Array) -> Array:
        rows = solved(state)[jnp.maximum(indices, 0)]
        return jnp.where((indices >= 0)[..., None, None, None], rows, 0)

    def run(tier: int, start: Array, length: int, pending: Array | None, state: State) -> State:
        span = spans[tier]

        def block(number: Array, state: State) -> State:
            first = start + number * span
            segments = spectra[tier].shape[1] // (r * system.scheme.n)
            windows = first - span * jnp.arange(2, segments + 2, dtype=jnp.int32)
            sources = earlier(state, windows[:, None] + jnp.arange(2 * span, dtype=jnp.int32))
            sums = _convolve(spectra[tier], sources)
            if pending is not None:
                sums += lax.dynamic_slice_in_dim(pending, number * span, span)
            if tier > 0:
                return run(tier - 1, first, span, sums, state)
            back = first + _DIRECT - 1 - jnp.arange(_DIRECT, count, dtype=jnp.int32)
            heights = jnp.abs(solved(state)[:, 0]).max(axis=-1)[jnp.maximum(back, 0)]
            sizes = _sizes(mass[_DIRECT:], jnp.where(back[:, None] >= 0, heights, 0))

            def one(offset: Array, state: State) -> State:
                window = _latest(solved(state), first + offset, _DIRECT - 1)
                values = jnp.swapaxes(window, 0, 1).reshape(window.shape[1], -1) @ recent
                values = jnp.moveaxis((values + sums[offset]).reshape(-1, orders, r, tests), 0, 2)
                near = _sizes(mass[_DIRECT - 1 : 0 : -1], jnp.abs(window[:, 0]).max(axis=-1))
                past = Past(
                    values, jnp.broadcast_to((near + sizes)[..., None], (*near.shape, tests))
                )
                return advance(first + offset, past, state)

            return lax.fori_loop(jnp.int32(0), jnp.minimum(span, count - first), one, state)

        blocks = (jnp.minimum(length, count - start) + span - 1) // span
        return lax.fori_loop(jnp.int32(0), blocks, block, state)

    return run(len(spans) - 1, jnp.int32(0), count, None, state)


def _latest(rows: Array, end: Array, count: int) -> Array:
    """The `count` rows before `end`, with zeros before the first. A gather would be slower."""
    window = stored(lax.dynamic_slice_in_dim(rows, jnp.maximum(end - count, 0), count))
    padded = jnp.concatenate([jnp.zeros_like(window), window])
    return stored(lax.dynamic_slice_in_dim(padded, jnp.minimum(end, count), count))


def _sizes(mass: Array, heights: Array) -> Array:
    return (mass * heights[:, None, None]).sum(axis=0)


def _spans(count: int) -> list[int]:
    middle = _DIRECT * 2
    while middle * middle < 2 * _DIRECT * count and 4 * middle <= count:
        middle *= 2
    return [_DIRECT, middle]


def _blocks(system: Discretisation, element: Element, count: int) -> Array:
    """(count, order + 1, r, r, tests, n): the effect of Legendre coefficients at each distance."""
    scheme, width = system.scheme, element.width
    nodes, weights = scheme.rule
    back = jnp.arange(1, count - 1, dtype=scheme.dtype)[:, None, None]
    lag = width * (back + (scheme.test_nodes[:, None] + nodes)).reshape(-1, len(nodes))
    terms = weighted_kernel(system, jnp.full(len(lag), system.equation.t1), lag, width * weights)
    far = (terms @ scheme.to_samples.T).reshape(*terms.shape[:3], count - 2, scheme.tests, -1)
    beside = graded_terms(system, element, jnp.array(False), 0 * width, width) @ scheme.to_samples.T
    return jnp.concatenate([jnp.stack([jnp.zeros_like(beside), beside]), jnp.moveaxis(far, 3, 0)])


def _spectra(table: Array, span: int, end: int) -> Array:
    """The lags from `span` to `end`, in segments of `span`, each padded and transformed.

    Shape (frequencies, segments * r * n, 2 * (order + 1) * r * tests): real and imaginary parts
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
