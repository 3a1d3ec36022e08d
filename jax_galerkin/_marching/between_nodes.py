"""Looking between the nodes of an element for pulses, jumps and kinks in the data.

A feature that no node meets leaves both solves alike, and both wrong. So F, g and the kernel are
scanned at hundreds of points: the kernel along t, along s, and along the lags that the element is
the first to need.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored
from .._backend.small_matrices import total
from .._equation.equation import Equation
from .._galerkin.basis import interpolation, legendre_table
from .._galerkin.quadrature import gauss
from .element import Discretisation, Element
from .history import held_lags
from .pointwise import Pointwise
from .scanning import (
    LAG_POINTS,
    SCAN_POINTS,
    finite,
    jump_moves,
    roughness,
    sampling_noise,
    scan_points,
    tail,
)

# Roughness up to this many times the tail at the nodes is not hidden, so the two solves show it.
_SHOWN_BY_NODES = 30
# The kernel's errors on an element stay in every later integral, and add up.
_LASTING = 10
_EARLIER = 0.37  # the share of the past at which s is held while t moves
_CLEAR_OF_EDGE = 0.25  # of an element: no jump that moves with an edge comes further in


class Unseen(NamedTuple):
    on_element: Array  # (r,): an error in each row, which a narrower element removes
    in_integrals: Array  # (r,): one that only narrower panels remove
    along_probe: Array  # (r,): like the first, in the change of the row along the probe
    jump_moves: Array  # ()


def look_between_nodes(
    system: Discretisation,
    element: Element,
    y: Array,
    g: Array,
    local: Pointwise,
    slopes: Array | None,
    own_mass: Array,
    largest_g: Array,
    row_size: Array,
) -> Unseen:
    """y and g are the auditor's. `slopes` and `own_mass` are the sizes of ∂g/∂y and of ∫ k."""
    equation, zero = system.equation, jnp.zeros_like(row_size)
    found = Unseen(zero, zero, zero, jnp.array(False))
    if not system.method.graded:
        found = found._replace(in_integrals=_thin_layer(system, element, local, g, y) * row_size)
    if not system.scans:
        return found

    scheme = system.method.auditor
    x = scan_points(SCAN_POINTS, scheme.points, equation.eps)
    t = jnp.clip(
        equation.t0 + (element.start + element.width * scheme.cast(x)), element.first, element.last
    )
    between, y_tail = y @ scheme.cast(interpolation(scheme.nodes, x).T), tail(scheme, y)

    def pointwise_part(sample: Callable, shown: Array, effect: Callable) -> Unseen:
        samples = finite(jnp.stack(system.with_probe(sample)))
        rough = roughness(samples, x, scheme.n + 1, integral=False)
        error = effect(jnp.maximum(rough[0] - _SHOWN_BY_NODES * shown, 0))
        change = zero
        if system.probe is not None:
            noise = sampling_noise(samples[1], _reach(element), element.width) * len(x) ** 0.5
            change = effect(jnp.maximum(rough[1] - noise, 0))
        return Unseen(error, zero, change, _jump_moves(system, element, x, sample))

    shown = tail(scheme, local.forcing) + total(jnp.abs(local.A).max(axis=-1) * y_tail, 1)
    parts = [found, pointwise_part(lambda eq: _varying_part(eq, t, between), shown, lambda e: e)]
    if slopes is not None:
        shown = tail(scheme, g) + total(slopes * y_tail, 1)
        sample = lambda eq: eq.sample_integrand(t, between)  # noqa: E731
        parts.append(pointwise_part(sample, shown, lambda e: total(own_mass * e, 1)))
    for number, term in enumerate(equation.terms):
        if term.uses_t or term.uses_s:
            parts.append(_along_times(system, element, number, x, t, largest_g))
        if term.uses_lag:
            error = _along_lags(system, element, number, largest_g)
            parts.append(Unseen(zero, error, zero, jnp.array(False)))
    return Unseen(*(sum(each[1:], each[0]) for each in zip(*parts, strict=True)))


def _varying_part(equation: Equation, t: Array, y: Array) -> Array:
    """F, without a term that is sure to be a polynomial."""
    constant = equation.local is None and not callable(equation.A)
    return equation.sample_rhs(t)[0] if constant else equation.sample_local(t, y)


def _jump_moves(
    system: Discretisation, element: Element, x: np.ndarray, sample: Callable[[Equation], Array]
) -> Array:
    if system.probe is None:
        return jnp.array(False)
    share, seen = element.width / _reach(element), jnp.array(True)
    if system.probe.edges_move:
        left, right = element.declared
        seen = ~(left & (x < _CLEAR_OF_EDGE)) & ~(right & (x > 1 - _CLEAR_OF_EDGE))
        seen &= share > system.equation.eps**0.6
    return jump_moves(system.probe, sample, share, seen)


def _reach(element: Element) -> Array:
    return jnp.maximum(jnp.abs(element.first), jnp.abs(element.last))


def _along_times(
    system: Discretisation, element: Element, number: int, x: np.ndarray, t: Array, largest_g: Array
) -> Unseen:
    """The kernel as s crosses the element, seen from far and from near; and as t crosses it."""
    equation = system.equation
    term, lags, times = equation.terms[number], held_lags(system, number), t[None]
    lags = lags if term.uses_lag or (term.uses_t and term.uses_s) else lags[:1]
    later = jnp.stack([equation.t1, jnp.minimum(element.last + 2 * element.width, equation.t1)])
    later = later[: len(lags), None]
    earlier = (equation.t0 + _EARLIER * element.start)[None, None]
    lines = [(later, equation.before(later, times), lags)] * term.uses_s
    lines += [(times, equation.before(times, earlier), lags[:1] if lines else lags)] * term.uses_t

    def sample(equation: Equation) -> Array:
        return jnp.concatenate([equation.terms[number].sample(*line)[0] for line in lines], axis=2)

    samples = finite(jnp.stack(system.with_probe(sample)))
    rough = roughness(samples, x, system.method.main.points - 2, integral=True)
    error = jnp.maximum(rough - sampling_noise(samples, _reach(element), element.width), 0)
    weight = element.width ** (1 if term.alpha is None else 1 - term.alpha)
    error = _LASTING * total(error.max(axis=-1) * weight * largest_g, 2)
    return Unseen(error[0], 0 * error[0], error[-1], _jump_moves(system, element, x, sample))


def _along_lags(system: Discretisation, element: Element, number: int, largest_g: Array) -> Array:
    """The lags from the element's start to its end, if they were taken to be smooth."""
    equation, method = system.equation, system.method
    term, end = equation.terms[number], element.start + element.width
    # Without a survey of the lags, this is the only look at them.
    count = LAG_POINTS if system.pieces is None and equation.convolution else SCAN_POINTS
    x = scan_points(count, method.main.points, equation.eps)
    low, high = term.within_window(element.start), term.within_window(end)
    lag = (low + (high - low) * method.cast(x))[None]
    s = equation.t0 + _EARLIER * equation.length
    samples = finite(term.sample(equation.t1[None, None], s[None, None], lag)[0][:, :, 0])
    rough = roughness(samples, x, method.main.points + 2, integral=True)
    error = jnp.maximum(rough - sampling_noise(samples, high, high - low), 0) * (high - low)
    if term.alpha is not None:
        error *= end**-term.alpha
    uncut = system.pieces is None or system.pieces.reach(element.start, equation.length) >= end
    return jnp.where(uncut, total(error * largest_g, 1), 0)


def _thin_layer(
    system: Discretisation, element: Element, local: Pointwise, g: Array, y: Array
) -> Array:
    """The relative weight of a layer at s = t that is too thin for an ungraded rule to touch."""
    equation, scheme = system.equation, system.method.auditor
    nodes, weights = gauss(scheme.points)
    thin = nodes[0] * 8.0 ** -np.arange(1, 12 if equation.eps < 1e-10 else 5)
    lag = element.width * scheme.cast(np.append(nodes, thin))[None]
    t = element.t[-1:, None]
    s = equation.before(t, t - lag)
    each = zip(*(term.sample(t, s, lag, system.order) for term in equation.terms), strict=True)
    samples = [stored(sum(parts[1:], parts[0])) for parts in each]
    last = local._replace(weights=local.weights and [w[..., -1:] for w in local.weights])
    seen, below = jnp.split(stored(last.reduced(samples)[:, :, 0]), [len(nodes)], axis=-1)

    top = (legendre_table(nodes, len(nodes)) * weights[:, None])[:, -2:] * np.sqrt(2 * len(nodes))
    expected = seen @ scheme.cast(np.concatenate([interpolation(nodes, thin).T, top], axis=1))
    height = jnp.abs(seen).max(axis=-1, keepdims=True)
    slack = 10 * total(jnp.abs(expected[..., -2:]), 2)[..., None] + equation.eps**0.5 * height
    strays = finite(jnp.maximum(jnp.abs(below - expected[..., :-2]) - slack, 0))
    g_size, size = jnp.abs(g).max(axis=-1), jnp.abs(y).max(axis=-1)
    missed = total((strays @ (4 * lag[0, len(nodes) :])) * g_size, 1)
    if local.lead is not None:
        # In a constraint, a layer in the kernel puts one of the same height into the solution.
        lead = total(jnp.abs(local.lead[..., -1]) * size, 1)
        missed = jnp.where(lead > 0, missed, total(strays.max(axis=-1) * g_size, 1) * element.width)
        size = lead + total(height[..., 0] * g_size, 1) * element.width
    return jnp.max(jnp.where(size > 0, missed / jnp.where(size > 0, size, 1), 0))
