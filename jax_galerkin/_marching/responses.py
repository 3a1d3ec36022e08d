"""How the solution responds to small changes of its equations, solved with the auditor's factors.

Each response goes into the history like g itself, so it grows or fades as the equation dictates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import Count, read
from .._backend.small_matrices import magnitude, product, smallest, total
from .._equation.equation import finite
from .element import Discretisation, Element
from .history import ROUNDING_COLUMNS, SHARED_COLUMN, earlier_errors_column
from .matrix_free import MatrixFree
from .pointwise import Pointwise, residual_at
from .step import Operator, integrate

_SIGN_PATTERNS = 62  # for errors of unknown sign; more elements than this repeat them
# For an error that changes from each element to the next: -1, 0 or 1, and never the same twice.
_LEVELS = (np.cumsum(np.random.default_rng(2).integers(1, 3, _SIGN_PATTERNS)) % 3 - 1).astype(
    np.int8
)
_GOLDEN_BITS = np.uint32(0x9E3779B1)  # 2³² over the golden ratio, which spreads numbers evenly
_ALTERNATING = np.array([1, -1], np.int8)
_PAST_ROUNDINGS = 2  # in a sum over the past, whose weights and terms are rounded too
_WIDER_BLOCKS = 3  # a kink does more harm in a block than on the element where it was measured
_CROWDING = 4  # an error in g is placed like (1 - x) to this power, as a kink's is in one spot


class Audited(NamedTuple):
    """The auditor's part of a solved element."""

    t: Array
    y: Array
    g: Array
    operator: Operator
    local: Pointwise
    own: Array  # (layers, *kernel, n, n)
    past: Array  # (layers, r, columns, n)
    past_sizes: Array


class Rounding(NamedTuple):
    responses: Array  # (ROUNDING_COLUMNS, r, n): to all rounding so far
    own: Array  # (r,): the size of the response to this element's rounding alone
    direct: Array  # (r,): that size before the integrals amplify it
    in_integrand: Array  # (m,): the size of what this element's rounding does to g


class SharedErrors(NamedTuple):
    """Errors on one element that the two solves make alike, so that their difference hides them."""

    in_g: Array  # (m,): a mean
    before_nodes: Array  # (m,): the same, of one that lies at the start
    in_rows: Array  # (r,): of the integrals over the past
    uneven: Array  # (r,): the same, of one that changes whenever the past is cut differently


def jitter(element: Element, t: Array, samples: Array) -> Array:
    """What the rounding of t does to samples of f. The calmer half sets it, so a jump does not."""
    moves = jnp.abs(jnp.diff(samples, axis=-1))
    half = moves.shape[-1] // 2
    swing = smallest(moves[:, : 2 * half].reshape(len(moves), 2, half).sum(axis=-1), 1)
    reach = jnp.maximum(jnp.abs(t[0]), jnp.abs(t[-1]))
    return float(jnp.finfo(reach.dtype).eps) * (reach / element.width) * swing


def _for_element(table: np.ndarray, index: Count) -> Array | np.ndarray:
    return table[0] if isinstance(index, int) else read(jnp.asarray(table), index % len(table))


def _random_signs(system: Discretisation, index: Count) -> Array | np.ndarray:
    """(r, n), with another pattern on each element."""
    scheme, r = system.method.auditor, system.equation.size
    if not system.equation.large:
        shape = (_SIGN_PATTERNS, r, scheme.n)
        return _for_element(scheme.cast(np.random.default_rng(0).choice([-1, 1], shape)), index)
    # A table would make the program grow with r, so the bits of each entry's number are mixed.
    bits = jnp.arange(r * scheme.n, dtype=jnp.uint32) + jnp.uint32(index) * np.uint32(r * scheme.n)
    for _ in range(3):
        bits = (bits ^ (bits >> 16)) * _GOLDEN_BITS
    return (1 - 2 * (bits >> 31).astype(scheme.dtype)).reshape(r, scheme.n)


def to_rounding(
    system: Discretisation, element: Element, index: Count, part: Audited, leftover: Array | None
) -> Rounding:
    """Solve with one rounding error in every equation: of random sign, and of steady sign.

    What Newton's method has `leftover` is rounding too.
    """
    scheme, n, count = system.method.auditor, part.y.shape[1], system.order + 1
    local, first, eps = part.local, isinstance(index, int), system.equation.eps
    of_y, stalled = magnitude(part.y), 0 if leftover is None else leftover[:, None] / eps
    operator, signs = part.operator, _random_signs(system, index)
    if isinstance(operator, MatrixFree):
        # On a fine grid the terms of a row are far larger than their sum, and a stall is smooth.
        size = local.load_size + operator.rounded_sizes(jnp.asarray(signs)) + stalled
    else:
        size = local.load_size + operator.term_sizes(of_y + stalled)
    # In an ordinary differential equation the past is a running sum that keeps its low digits. Its
    # difference from y(t0) is rounded like y itself, which is counted already.
    only_sums = not (system.swept or system.windowed)
    exact_past = only_sums and system.equation.stiff and system.equation.explicit
    if not (first or exact_past):
        # The errors of a long sum mostly cancel.
        sums = total(part.past_sizes, 2) / jnp.sqrt(jnp.asarray(1 + index * n, scheme.dtype))
        size += local.reduced_size(sums[:, :, None] + jnp.abs(part.past[:count, :, :1]))[:, 0]
    error = eps / 2 * size
    steady_signs = _random_signs(system, 0)[:, :1]
    unsigned = error + jitter(element, part.t, local.load)[:, None]
    random, steady = unsigned * signs, error * steady_signs
    if not first and system.second_kind:
        # The sum over the past is rounded alike at all nodes, and differently on the next element.
        # Unlike errors from node to node, such a step does not average out in a trough.
        # The running sums of an explicit equation make none.
        past = jnp.abs(part.past[:count, :, 0])
        in_blocks = jnp.minimum(past, total(part.past_sizes, 2))
        past = _PAST_ROUNDINGS * (in_blocks if system.equation.explicit else past)
        step = eps * local.reduced_size(past[:, :, None])[:, 0] * steady_signs
        # The steps of one pattern may cancel by chance, so each response has its own.
        random += step * _for_element(_LEVELS, index)
        steady += step * _for_element(_ALTERNATING, index)
    loads = jnp.stack([random, steady]).astype(part.y.dtype)
    if not first:
        carried = local.reduced(part.past[:count, :, 1 : 1 + ROUNDING_COLUMNS])
        loads = jnp.concatenate([loads - jnp.swapaxes(carried, 0, 1), loads[:1]])
    responses = operator.solve(loads, rough=True)
    alone = responses[0 if first else -1]
    own = jnp.abs(alone).max(axis=-1)
    if local.lead is not None and local.rounds is not None and system.second_kind:
        unsigned = product(jnp.abs(local.rounds[-1].elimination.inverse), unsigned[:, None])[:, 0]
    direct = unsigned.max(axis=-1) if system.second_kind else own
    large = system.equation.large
    in_integrand = operator.integrand_bound(eps * of_y.max(axis=-1) if large else own)
    if large:  # the response is smooth too, so a bound on its terms would be far too high
        in_integrand += jnp.abs(operator.integrand_change(alone)).max(axis=-1)
    return Rounding(responses[:ROUNDING_COLUMNS], own, direct, in_integrand)


def to_shared_errors(
    system: Discretisation, index: Count, part: Audited, errors: SharedErrors
) -> tuple[Array, Array]:
    """The changes of y and of g. What the blocks of the past leave out is in their column."""
    scheme, count = system.method.auditor, system.order + 1
    crowded = scheme.cast((1 + _CROWDING) * (1 - scheme.nodes) ** _CROWDING)
    first_node = scheme.cast((np.arange(scheme.n) == 0) / scheme.to_coefficients[0, 0])
    # The signs are generic, so that the errors of two components seldom cancel.
    signs: Any = scheme.cast(np.random.default_rng(1).choice([-1, 1], (len(part.g), 1)))
    if system.equation.large:
        # Generic signs would cancel in a diffusion, and a kink that all components share does not.
        signs = jnp.where((part.g @ scheme.to_coefficients[:, -1:]).real < 0, -1, 1)
    error = signs * (errors.in_g[:, None] * crowded + errors.before_nodes[:, None] * first_node)
    error += (0 if system.pieces is None else system.pieces.missed) * part.g
    in_rows = errors.in_rows + _WIDER_BLOCKS * errors.uneven * _for_element(_LEVELS, index)
    integrals = integrate(system, part.own[:count], error) + part.past[:count, :, SHARED_COLUMN]
    integrals += (np.arange(count) == 0)[:, None, None] * in_rows[None, :, None]
    load = -part.local.reduced(integrals[:, :, None])[:, 0]
    change = part.operator.solve(load[None], rough=True)[0]
    return change, error + part.operator.integrand_change(change)


def to_earlier_errors(system: Discretisation, part: Audited) -> Array:
    """The change of y that the errors of earlier elements cause, under local control."""
    integrals = part.past[: system.order + 1, :, earlier_errors_column(system)]
    load = -part.local.reduced(integrals[:, :, None])[:, 0]
    return part.operator.solve(load[None])[0]


def to_probe(system: Discretisation, part: Audited) -> tuple[Array, Array]:
    """The changes of y and of g along the probe."""
    probe, count = system.probe, system.order + 1
    assert probe is not None
    direct = system.with_probe(lambda equation: equation.sample_integrand(part.t, part.y))[1]
    integrals, changes = jnp.split(integrate(system, part.own, part.g) + part.past[:, :, 0], 2)
    changes += integrate(system, part.own[:count], direct) + part.past[:count, :, -1]

    def moved(x: Array) -> Array:
        shifted = system._replace(equation=probe.shifted(x))
        return residual_at(shifted, part.t, part.y, integrals + x * changes)

    zero = jnp.zeros((), system.equation.real)
    defect = finite(jax.jvp(moved, (zero,), (zero + 1,))[1])
    change = part.operator.solve(-defect[None])[0]
    # In a large system NaN means that the iteration failed, and the audit must see that.
    change = change if system.equation.large else finite(change)
    return change, direct + part.operator.integrand_change(change)
