"""How the solution responds to small changes of its equations, solved with the auditor's factors.

Each response goes into the history like g itself, so it grows or fades as the equation dictates.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import Count, read
from .._backend.small_matrices import magnitude, product, smallest, total
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.pointwise import Pointwise, residual_at
from .._equation.equation import Equation
from .._history.columns import Carried
from .._linear.operator import Operator
from .._step.equations import integrate

_SIGN_PATTERNS = 62  # random patterns of signs for rounding errors. A longer mesh repeats them
# For an error that changes from each element to the next: -1, 0 or 1, and never the same twice.
_LEVELS = (np.cumsum(np.random.default_rng(2).integers(1, 3, _SIGN_PATTERNS)) % 3 - 1).astype(
    np.int8
)
_GOLDEN_BITS = np.uint32(0x9E3779B1)  # 2³² over the golden ratio, which spreads numbers evenly
_ALTERNATING = np.array([1, -1], np.int8)
# The rounding errors in a sum over the past, whose weights and terms are rounded too.
_PAST_ROUNDINGS = 2
# A kink causes this many times more error in a block than on the element where it was measured.
_WIDER_BLOCKS = 3
_CROWDING = 4  # an error in g is shaped like (1 - x)**this, because that of a kink lies in one spot


class AuditorSolve(NamedTuple):
    """The auditor's part of a solved element."""

    t: Array
    y: Array
    g: Array
    operator: Operator
    pointwise: Pointwise
    own_integrals: Array  # (layers, *kernel, n, n)
    past: Carried  # each (layers, r, n)
    past_sizes: Array


class Rounding(NamedTuple):
    responses: Array  # (2, r, n): to all rounding so far, of random and of steady sign
    this_element: Array  # (r,): the size of the response to this element's rounding alone
    direct: Array  # (r,): that size before the integrals amplify it
    in_integrand: Array  # (m,): the size of what this element's rounding does to g


class SharedErrors(NamedTuple):
    """Errors on one element that the two solves make alike, so that their difference hides them."""

    in_g: Array  # (m,): the mean error in g
    before_nodes: Array  # (m,): the mean error in g that lies before the first node
    in_rows: Array  # (r,): the error of the integrals over the past
    # (r,): the part from a kink in s, which changes whenever the past is cut into other blocks.
    kink_error: Array


def time_rounding_error(element: Element, t: Array, samples: Array) -> Array:
    """The error that rounding t causes in samples of f.

    The slope comes from the half of the element that varies less, so that a jump does not inflate
    it.
    """
    moves = jnp.abs(jnp.diff(samples, axis=-1))
    half = moves.shape[-1] // 2
    swing = smallest(moves[:, : 2 * half].reshape(len(moves), 2, half).sum(axis=-1), 1)
    largest_time = jnp.maximum(jnp.abs(t[0]), jnp.abs(t[-1]))
    return float(jnp.finfo(largest_time.dtype).eps) * (largest_time / element.width) * swing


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
    system: Discretisation,
    element: Element,
    index: Count,
    auditor: AuditorSolve,
    leftover: Array | None,
) -> Rounding:
    """Solve with one rounding error in every equation: of random sign, and of steady sign.

    What Newton's method has `leftover` is rounding too.
    """
    scheme, n, count = system.method.auditor, auditor.y.shape[1], system.order + 1
    pointwise, first, eps = auditor.pointwise, isinstance(index, int), system.equation.eps
    of_y, stalled = magnitude(auditor.y), 0 if leftover is None else leftover[:, None] / eps
    operator, signs = auditor.operator, _random_signs(system, index)
    size = pointwise.load_size + operator.rounded_terms(of_y, stalled, signs)
    # In an ordinary differential equation the past is a running sum that keeps its low digits. Its
    # difference from y(t0) is rounded like y itself, which is counted already.
    only_sums = not (system.swept or system.windowed)
    exact_past = only_sums and system.equation.explicit_derivative
    if not (first or exact_past):
        # The errors of a long sum mostly cancel.
        sums = total(auditor.past_sizes, 2) / jnp.sqrt(jnp.asarray(1 + index * n, scheme.dtype))
        size += pointwise.reduced_size(sums[:, :, None] + jnp.abs(auditor.past.g[:count, :, None]))[
            :, 0
        ]
    error = eps / 2 * size
    steady_signs = _random_signs(system, 0)[:, :1]
    unsigned = error + time_rounding_error(element, auditor.t, pointwise.load)[:, None]
    random, steady = unsigned * signs, error * steady_signs
    if not first and system.second_kind:
        # The sum over the past is rounded alike at all nodes, and differently on the next element.
        # Unlike errors from node to node, such a step does not average out in a trough.
        # The running sums of an explicit equation make none.
        past = jnp.abs(auditor.past.g[:count])
        in_blocks = jnp.minimum(past, total(auditor.past_sizes, 2))
        past = _PAST_ROUNDINGS * (in_blocks if system.equation.explicit else past)
        step = eps * pointwise.reduced_size(past[:, :, None])[:, 0] * steady_signs
        # The steps of one pattern may cancel by chance, so each response has its own.
        random += step * _for_element(_LEVELS, index)
        steady += step * _for_element(_ALTERNATING, index)
    loads = signed = jnp.stack([random, steady]).astype(auditor.y.dtype)
    if not first:
        carried = pointwise.reduced(auditor.past.rounding[:count])
        loads = jnp.concatenate([loads - jnp.swapaxes(carried, 0, 1), loads[:1]])
    responses = operator.solve(loads, rough=True)
    alone = responses[0 if first else -1]
    this_element = jnp.abs(alone).max(axis=-1)
    if pointwise.lead is not None and pointwise.rounds is not None and system.second_kind:
        unsigned = product(jnp.abs(pointwise.rounds[-1].elimination.inverse), unsigned[:, None])[
            :, 0
        ]
    direct = unsigned.max(axis=-1) if system.second_kind else this_element
    return Rounding(
        responses=responses[: len(signed)],
        this_element=this_element,
        direct=direct + eps / 2 * operator.passed_on(of_y),
        in_integrand=operator.integrand_noise(of_y, alone),
    )


def to_shared_errors(
    system: Discretisation, index: Count, auditor: AuditorSolve, errors: SharedErrors
) -> tuple[Array, Array]:
    """The changes of y and of g that the shared errors cause.

    The error of the blocks of the past is already in their column, from `sweep._with_omitted`.
    """
    scheme, count = system.method.auditor, system.order + 1
    assert auditor.past.shared_error is not None
    crowded = scheme.cast((1 + _CROWDING) * (1 - scheme.nodes) ** _CROWDING)
    first_node = scheme.cast((np.arange(scheme.n) == 0) / scheme.to_coefficients[0, 0])
    signs = auditor.operator.generic_signs(scheme, auditor.g)
    error = signs * (errors.in_g[:, None] * crowded + errors.before_nodes[:, None] * first_node)
    error += (0 if system.pieces is None else system.pieces.missed) * auditor.g
    in_rows = errors.in_rows + _WIDER_BLOCKS * errors.kink_error * _for_element(_LEVELS, index)
    integrals = (
        integrate(system, auditor.own_integrals[:count], error) + auditor.past.shared_error[:count]
    )
    integrals += (np.arange(count) == 0)[:, None, None] * in_rows[None, :, None]
    load = -auditor.pointwise.reduced(integrals[:, :, None])[:, 0]
    change = auditor.operator.solve(load[None], rough=True)[0]
    return change, error + auditor.operator.integrand_change(change)


def to_earlier_errors(system: Discretisation, auditor: AuditorSolve) -> Array:
    """The change of y that the errors of earlier elements cause, under local control."""
    assert auditor.past.earlier_errors is not None
    integrals = auditor.past.earlier_errors[: system.order + 1]
    load = -auditor.pointwise.reduced(integrals[:, :, None])[:, 0]
    return auditor.operator.solve(load[None])[0]


def to_probe(system: Discretisation, auditor: AuditorSolve) -> tuple[Array, Array]:
    """The changes of y and of g along the probe."""
    probe, count = system.probe, system.order + 1
    assert probe is not None and auditor.past.tangent is not None
    direct = system.with_probe(lambda equation: equation.sample_integrand(auditor.t, auditor.y))[1]
    integrals, changes = jnp.split(
        integrate(system, auditor.own_integrals, auditor.g) + auditor.past.g, 2
    )
    changes += (
        integrate(system, auditor.own_integrals[:count], direct) + auditor.past.tangent[:count]
    )

    def moved(equation: Equation, x: Array) -> Array:
        shifted = system._replace(equation=equation)
        return residual_at(shifted, auditor.t, auditor.y, integrals + x * changes)

    defect = probe.change(moved)[1]
    change = auditor.operator.vetted(auditor.operator.solve(-defect[None])[0])
    return change, direct + auditor.operator.integrand_change(change)
