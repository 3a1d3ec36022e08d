"""The rounding errors of an element's equations, as a part of its `Defect`."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import Count, read
from .._backend.reductions import Total, reduced
from .._backend.small_matrices import magnitude, product, total
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._equation.readings import pointwise_data_vary
from .auditor import Auditor

_SIGN_PATTERNS = 62  # random patterns of signs for rounding errors. A longer mesh repeats them
# For an error that changes from each element to the next: -1, 0 or 1, and never the same twice.
_LEVELS = np.cumsum(np.random.default_rng(2).integers(1, 3, _SIGN_PATTERNS)) % 3 - 1
_ALTERNATING = np.array([1, -1])
_GOLDEN_BITS = np.uint32(0x9E3779B1)  # 2³² over the golden ratio, which spreads numbers evenly
_LARGEST_TABLE = 2**16  # entries. A larger one would make the program grow with the unknowns.
# The rounding errors in a sum over the past, whose weights and terms are rounded too.
_PAST_ROUNDINGS = 2


def rounding_errors(
    system: Discretisation, element: Element, index: Count, auditor: Auditor, leftover: Array | None
) -> tuple[Array, Array]:
    """`Defect.rounding`, and the size that it has in y before the integrals amplify it, (r,).

    What Newton's method has `leftover` is rounding too.
    """
    scheme, count, eps = system.method.auditor, system.order + 1, system.equation.eps
    pointwise, operator, alone = auditor.pointwise, auditor.operator, isinstance(index, int)
    of_y, signs = magnitude(auditor.y.values), _random_signs(system, index)
    stalled = 0 if leftover is None else leftover[:, None] / eps
    size = pointwise.load_size + operator.rounded_terms(of_y, stalled, signs)
    past, of_blocks = jnp.abs(auditor.past.g[:count]), total(auditor.past_sizes, 2)
    # In an ordinary differential equation the past is a running sum that keeps its low digits. Its
    # difference from y(t0) is rounded like y itself, which is counted already.
    exact_past = not (system.swept or system.windowed) and system.equation.explicit_derivative
    if not (alone or exact_past):
        # The errors of a long sum mostly cancel.
        sums = of_blocks / jnp.sqrt(jnp.asarray(1 + index * scheme.n, scheme.dtype))
        size += pointwise.reduced_size((sums + past)[:, :, None])[:, 0]
    error, steady_signs = eps / 2 * size, _random_signs(system, 0)[:, :1]
    unsigned = error + time_rounding_error(system, element, pointwise.load)[:, None]
    random, steady = unsigned * signs, error * steady_signs
    if not alone and system.second_kind:
        # The sum over the past is rounded alike at all nodes, and differently on the next element.
        # Unlike errors from node to node, such a step does not average out in a trough.
        # The running sums of an explicit equation make none.
        past = jnp.minimum(past, of_blocks) if system.equation.explicit else past
        step = _PAST_ROUNDINGS * eps * pointwise.reduced_size(past[:, :, None])[:, 0] * steady_signs
        # The steps of one pattern may cancel by chance, so each response has its own.
        random += step * changing_level(system, index)
        steady += step * _for_element(scheme.cast(_ALTERNATING), index)
    if pointwise.lead is not None and pointwise.rounds is not None:
        inverse = jnp.abs(pointwise.rounds[-1].elimination.inverse)
        unsigned = product(inverse, unsigned[:, None])[:, 0]
    direct = unsigned.max(axis=-1) + eps / 2 * operator.passed_on(of_y)
    return jnp.stack([random, steady]).astype(auditor.y.values.dtype), direct


def time_rounding_error(system: Discretisation, element: Element, samples: Array) -> Array:
    """The error that rounding t causes in samples of f.

    The slope comes from the half of the element that varies less, so that a jump does not inflate
    it.
    """
    if not pointwise_data_vary(system.equation, system.order):
        return jnp.zeros(len(samples), system.equation.real)
    moves = jnp.abs(jnp.diff(samples, axis=-1))
    half = moves.shape[-1] // 2
    swing = jnp.minimum(*reduced(Total(moves[:, :half]), Total(moves[:, half : 2 * half])))
    return system.equation.eps * swing * element.largest_time / element.width


def changing_level(system: Discretisation, index: Count) -> Array | np.ndarray:
    return _for_element(system.method.cast(_LEVELS), index)


def _for_element(table: np.ndarray, index: Count) -> Array | np.ndarray:
    return table[0] if isinstance(index, int) else read(jnp.asarray(table), index % len(table))


def _random_signs(system: Discretisation, index: Count) -> Array | np.ndarray:
    """(r, n), with another pattern on each element."""
    scheme, r = system.method.auditor, system.equation.size
    if _SIGN_PATTERNS * r * scheme.n <= _LARGEST_TABLE:
        shape = (_SIGN_PATTERNS, r, scheme.n)
        return _for_element(scheme.cast(np.random.default_rng(0).choice([-1, 1], shape)), index)
    # The bits of each entry's number are mixed.
    bits = jnp.arange(r * scheme.n, dtype=jnp.uint32) + jnp.uint32(index) * np.uint32(r * scheme.n)
    for _ in range(3):
        bits = (bits ^ (bits >> 16)) * _GOLDEN_BITS
    return (1 - 2 * (bits >> 31).astype(scheme.dtype)).reshape(r, scheme.n)
