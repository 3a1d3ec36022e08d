"""A check for the paper's single rule, which is not graded toward s = t."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored
from .._backend.small_matrices import total
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.pointwise import Pointwise
from .._equation.equation import finite
from .._equation.products import kernel_times
from .._galerkin.basis import interpolation
from .._galerkin.quadrature import gauss, highest_terms

_RATIO = 8.0  # the ratio of successive lags that are sampled below the first Gauss point
_SHOWN_BY_TAIL = 10  # a difference up to this many times the rule's own tail is already counted


def thin_layer(
    system: Discretisation, element: Element, pointwise: Pointwise, y: Array, g: Array
) -> Array:
    """The relative weight of a layer at s = t that is too thin for the rule to touch."""
    equation, scheme = system.equation, system.method.auditor
    nodes = gauss(scheme.points)[0]
    thin = nodes[0] * _RATIO ** -np.arange(1, 12 if equation.real == np.float64 else 5)
    lag = element.width * scheme.cast(np.append(nodes, thin))[None]
    t = element.t[-1:, None]
    s = equation.clamp_s(t, t - lag)
    each = zip(*(term.sample(t, s, lag, system.order) for term in equation.terms), strict=True)
    samples = [stored(sum(parts[1:], parts[0])) for parts in each]
    last = pointwise._replace(
        weights=pointwise.weights and [w[..., -1:] for w in pointwise.weights]
    )
    at_nodes, below = jnp.split(stored(last.reduced(samples)[:, :, 0]), [len(nodes)], axis=-1)

    top = highest_terms(len(nodes)) * np.sqrt(2 * len(nodes))
    expected = at_nodes @ scheme.cast(np.concatenate([interpolation(nodes, thin).T, top], axis=1))
    height = jnp.abs(at_nodes).max(axis=-1, keepdims=True)
    slack = _SHOWN_BY_TAIL * total(jnp.abs(expected[..., -2:]), 2)[..., None]
    strays = jnp.abs(below - expected[..., :-2]) - slack - equation.eps**0.5 * height
    strays = finite(jnp.maximum(strays, 0))
    g_size, size = jnp.abs(g).max(axis=-1), jnp.abs(y).max(axis=-1)
    missed = kernel_times(equation, strays @ (_RATIO / 2 * lag[0, len(nodes) :]), g_size)
    if pointwise.lead is not None:
        # In a constraint, a layer in the kernel puts one of the same height into the solution.
        lead = total(jnp.abs(pointwise.lead[..., -1]) * size, 1)
        missed = jnp.where(lead > 0, missed, total(strays.max(axis=-1) * g_size, 1) * element.width)
        size = lead + total(height[..., 0] * g_size, 1) * element.width
    return jnp.max(jnp.where(size > 0, missed / jnp.where(size > 0, size, 1), 0))
