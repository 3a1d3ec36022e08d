"""What the second solve measures on each element, beyond its own values.

Two solves that agree can still both be wrong. They can share amplified rounding, solve a reduced
equation that has lost a jump, or step over a feature that lies between all their nodes.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.linear import solve_factored
from .._backend.loops import Count, read
from .._backend.small_matrices import largest, magnitude, product, smallest, total
from .._equation.equation import finite
from .between_nodes import Magnitudes, Unseen, look_between_nodes
from .element import Discretisation, Element
from .history import ROUNDING_COLUMNS, SHARED_COLUMN, Past
from .pointwise import Pointwise, residual_at
from .scanning import has_stopped_falling, tail
from .step import Operator, Solved, integrate

_RESIDUAL_ROUNDINGS = 64  # of a row's terms: what a residual may hold without meaning anything
_ABOVE_NOISE = 300  # roundings: a flat tail below this is noise, and no kink
_KINK_IN_MEAN = 3  # times its tail over n: the most by which a kink or a jump moves a mean
_SIGN_PATTERNS = 62  # for rounding errors; more elements than this repeat them


class Audit(NamedTuple):
    """Each (r,), unless it says otherwise."""

    # Of each component:
    values: Array  # (r, n): the auditor's solution
    rounding: Array  # the effect of all rounding so far
    noise: Array  # that of this element's rounding alone
    shared: Array  # the effect of all errors so far that both solves make alike
    tangent: Array | None  # (r, n): the change of the solution along the probe
    # Of each row of the equation as it was given:
    row_size: Array  # of all its terms together
    sensitivity: Array  # (r, r): to an error in each component
    residual: Array  # beyond rounding
    roughness: Array  # the tail of an integral that the solution's own tail does not show
    unseen: Unseen
    converges_slowly: Array  # (): whether g has a kink or a power, beyond its rounding
    outgrows: Array  # (): whether some mode of the equation grows too fast for the element


class _Auditor(NamedTuple):
    """The auditor's part of a solved element."""

    t: Array
    y: Array
    g: Array
    operator: Operator
    local: Pointwise
    own: Array  # (layers, r, m, n, n)
    past: Array  # (layers, r, columns, n)
    past_sizes: Array


def audit(
    system: Discretisation,
    element: Element,
    index: Count,
    own: list[Array],
    past: Past,
    solved: Solved,
    largest_g: Array,
) -> tuple[Array, Audit]:
    """The perturbations of g that later elements carry on, (columns, m, n), and the audit."""
    method, eps, scheme = system.method, system.equation.eps, system.method.auditor
    t, local = method.each((element.t, solved.local))[1]
    y, g, operator = solved.values[1], solved.integrands[1], solved.operators[1]
    assert past.sizes is not None and past.unresolved is not None
    it = _Auditor(t, y, g, operator, local, own[1], past.values[1], past.sizes)
    responses = _rounding_responses(system, element, index, it, solved.leftover)
    peaks = jnp.abs(responses).max(axis=-1)
    carried = [operator.integrand_change(responses[:ROUNDING_COLUMNS])]
    tangent, integrand_tangent = (None, None) if system.probe is None else _tangent(system, it)

    lead, forcing = jnp.abs(local.A).max(axis=-1), jnp.abs(local.forcing).max(axis=-1)
    terms = (past.sizes[0] + (magnitude(it.own[0]) * magnitude(g)[:, None]).sum(axis=-1)).max(
        axis=-1
    )
    mass = terms / jnp.where(largest_g > 0, largest_g, 1)
    slopes = None if operator.slopes is None else jnp.abs(operator.slopes).max(axis=-1)
    sensitivity = lead + (mass if slopes is None else product(mass, slopes))
    height = jnp.abs(y).max(axis=-1)
    row_size = total(lead * height, 1) + total(terms, 1) + forcing
    floor = eps * row_size + _jitter(element, t, local.forcing)

    mismatch = roughness = jnp.zeros_like(forcing)
    own_mass = jnp.abs(it.own[0, :, :, -1]).sum(axis=-1)
    noise_in_g = eps * largest_g + (peaks[-1] if slopes is None else total(slopes * peaks[-1], 1))
    kink = jnp.maximum(tail(scheme, g) - _ABOVE_NOISE * noise_in_g, 0) * has_stopped_falling(
        scheme, g
    )
    lasting_mass = own_mass * _later_growth(system, element)
    if slopes is not None:
        floor += eps * total(product(own_mass, slopes) * height, 1)
        roughness = (
            total(jnp.maximum(own_mass * tail(scheme, g), lasting_mass * kink), 1) / scheme.n
        )
    floor *= _RESIDUAL_ROUNDINGS
    if system.order and local.rounds is not None:
        integral = integrate(it.own[:1], g)[0] + it.past[0, :, 0]
        side = total(local.A * y, 1) + integral
        mismatch = jnp.abs(side - local.forcing).max(axis=-1)
        constraint = jnp.any(local.rounds[0].elimination.spare_rows, axis=-1)
        smooth = side if system.equation.linear else integral
        roughness += jnp.where(constraint, tail(scheme, smooth), 0)
    sizes = Magnitudes(slopes, lasting_mass, largest_g, row_size, peaks[-1])
    unseen = look_between_nodes(system, element, y, g, tangent, local, sizes)

    shared = jnp.zeros_like(height)
    if system.follows_shared_errors:
        in_g = unseen.in_integrand + _KINK_IN_MEAN / scheme.n * kink
        response, in_later = _shared_response(system, it, in_g, past.unresolved)
        shared = jnp.abs(response).max(axis=-1)
        carried.append(in_later[None])
    if integrand_tangent is not None:
        carried.append(integrand_tangent[None])
    return jnp.concatenate(carried), Audit(
        values=y,
        rounding=largest(peaks[:ROUNDING_COLUMNS], 0),
        noise=peaks[-1],
        shared=shared,
        tangent=tangent,
        row_size=row_size,
        sensitivity=sensitivity,
        residual=jnp.maximum(mismatch - floor, 0),
        roughness=jnp.maximum(roughness - floor, 0),
        unseen=unseen._replace(
            in_rows=jnp.maximum(unseen.in_rows - floor, 0),
            in_integrals=jnp.maximum(unseen.in_integrals + past.unresolved - floor, 0),
        ),
        converges_slowly=jnp.any(kink > 0),
        outgrows=_outgrows(system, it),
    )


def _later_growth(system: Discretisation, element: Element) -> Array | float:
    """How much more the element weighs at t1 than at its own end. Orders above 1 make it more."""
    equation = system.equation
    powers = [-term.alpha for term in equation.terms if term.alpha is not None]
    if not powers:
        return 1.0
    ahead = jnp.maximum((equation.length - element.start) / element.width, 1)
    return ahead ** functools.reduce(jnp.maximum, powers, 0)


def _jitter(element: Element, t: Array, samples: Array) -> Array:
    """What the rounding of t does to samples of f. The calmer half sets it, so a jump does not."""
    moves = jnp.abs(jnp.diff(samples, axis=-1))
    half = moves.shape[-1] // 2
    swing = smallest(moves[:, : 2 * half].reshape(len(moves), 2, half).sum(axis=-1), 1)
    reach = jnp.maximum(jnp.abs(t[0]), jnp.abs(t[-1]))
    return float(jnp.finfo(reach.dtype).eps) * (reach / element.width) * swing


def _rounding_responses(
    system: Discretisation, element: Element, index: Count, it: _Auditor, leftover: Array | None
) -> Array:
    """Solve with one rounding error in every equation: of random sign, and of steady sign.

    The last response leaves out the past. What Newton's method has `leftover` is rounding too.
    """
    scheme, (r, n), count = system.method.auditor, it.y.shape, system.order + 1
    local, first = it.local, isinstance(index, int)
    of_y = magnitude(it.y) + (0 if leftover is None else leftover[:, None] / system.equation.eps)
    size = local.load_size + (magnitude(it.operator.matrix) @ of_y.ravel()).reshape(r, n)
    if not first:
        # The errors of a long sum mostly cancel.
        sums = total(it.past_sizes, 2) / jnp.sqrt(jnp.asarray(1 + index * n, scheme.dtype))
        size += local.reduced_size(sums[:, :, None] + jnp.abs(it.past[:count, :, :1]))[:, 0]
    error = system.equation.eps / 2 * size
    signs = scheme.cast(np.random.default_rng(0).choice([-1.0, 1.0], (_SIGN_PATTERNS, r, n)))
    pattern = signs[0] if first else read(jnp.asarray(signs), index % len(signs))
    random = (error + _jitter(element, it.t, local.load)[:, None]) * pattern
    loads = jnp.stack([random, error * signs[0, :, :1]]).astype(it.y.dtype)
    if first:
        responses = solve_factored(it.operator.factors, loads, rough=True)
        return jnp.concatenate([responses, responses[:1]])
    carried = jnp.swapaxes(local.reduced(it.past[:count, :, 1 : 1 + ROUNDING_COLUMNS]), 0, 1)
    loads = jnp.concatenate([loads - carried, loads[:1]])
    return solve_factored(it.operator.factors, loads, rough=True)


def _shared_response(
    system: Discretisation, it: _Auditor, in_g: Array, in_rows: Array
) -> tuple[Array, Array]:
    """The changes of y and of g that come of errors in g, (m,), and in the rows, (r,).

    The difference of the two solves does not show these, and the equation may amplify them.
    """
    count = system.order + 1
    missed = 0 if system.pieces is None else system.pieces.missed
    # The signs are generic, so that the errors of two components seldom cancel.
    signs = np.random.default_rng(1).choice([-1, 1], len(in_g)).astype(np.int8)
    error = (signs * in_g)[:, None] + missed * it.g
    integrals = integrate(it.own[:count], error) + it.past[:count, :, SHARED_COLUMN]
    integrals += (np.arange(count) == 0)[:, None, None] * in_rows[:, None]
    load = -it.local.reduced(integrals[:, :, None])[:, 0]
    change = solve_factored(it.operator.factors, load[None], rough=True)[0]
    return change, error + it.operator.integrand_change(change)


def _tangent(system: Discretisation, it: _Auditor) -> tuple[Array, Array]:
    """The changes of y and of g along the probe."""
    probe, count = system.probe, system.order + 1
    assert probe is not None
    direct = system.with_probe(lambda equation: equation.sample_integrand(it.t, it.y))[1]
    integrals, changes = jnp.split(integrate(it.own, it.g) + it.past[:, :, 0], 2)
    changes += integrate(it.own[:count], direct) + it.past[:count, :, -1]

    def moved(x: Array) -> Array:
        shifted = system._replace(equation=probe.shifted(x))
        return residual_at(shifted, it.t, it.y, integrals + x * changes)

    zero = jnp.zeros((), system.equation.real)
    defect = finite(jax.jvp(moved, (zero,), (zero + 1,))[1])
    change = finite(solve_factored(it.operator.factors, -defect[None])[0])
    return change, direct + it.operator.integrand_change(change)


def _outgrows(system: Discretisation, it: _Auditor) -> Array:
    """Whether the equation has a mode that grows by more than e^n over the element.

    A polynomial damps such a mode, so a small seed of it would vanish without a trace. The Laplace
    transform of the operator, at that rate, has then gone through zero.
    """
    scheme, (r, n) = system.method.auditor, it.y.shape
    if not system.second_kind or system.given:
        return jnp.array(False)
    decay = scheme.cast(np.exp(-n * (1 - scheme.nodes)))
    symbol = it.operator.matrix.reshape(r, n, r, n)[:, -1] @ decay
    if it.local.lead is not None and it.local.rounds is not None:
        symbol = product(it.local.rounds[-1].elimination.inverse[..., -1], symbol)
    negative = jnp.trace(symbol).real < 0
    if r == 1 or jnp.iscomplexobj(symbol):
        return negative
    return negative | (jnp.linalg.det(symbol) < 0)
