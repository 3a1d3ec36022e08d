"""What the second solve measures on each element, beyond its own values.

Two solves that agree can still both be wrong. They can share amplified rounding, solve a reduced
equation that has lost a jump, or step over a feature that lies between all their nodes.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored
from .._backend.linear import Factors, solve_factored
from .._backend.loops import Count
from .._backend.small_matrices import largest, smallest, total
from .._equation.equation import confine
from .._galerkin.basis import interpolation, legendre_table
from .._galerkin.quadrature import gauss
from .._galerkin.scheme import Scheme
from .element import Discretisation, Element
from .history import Past
from .step import LocalSystem, Step, past_load

PROBES = 2  # solutions driven by rounding alone, which are carried along with the real one
MEASURES = 7
_SCAN_POINTS = 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Audit:
    """Measures of each component, and then of each row of the original equation."""

    table: Array  # (r, MEASURES + r): one array, so that one kernel writes it

    rounding = property(lambda self: self.table[..., 0], doc="The effect of all rounding so far.")
    noise = property(lambda self: self.table[..., 1], doc="That of this element's rounding alone.")
    forcing = property(lambda self: self.table[..., 2], doc="The size of f.")
    row_size = property(lambda self: self.table[..., 3], doc="The size of all terms together.")
    residual = property(lambda self: self.table[..., 4], doc="The residual, beyond rounding.")
    roughness = property(
        lambda self: self.table[..., 5], doc="The tail of a constraint's integral."
    )
    unseen = property(lambda self: self.table[..., 6], doc="What lies between the nodes.")
    terms = property(lambda self: self.table[..., 7:], doc="The size of each component's terms.")


def audit(
    system: Discretisation,
    element: Element,
    index: Count,
    local: LocalSystem,
    factors: Factors,
    past: Past | None,
    solved: Step,
    scan: bool,
) -> tuple[Array, Audit]:
    """The values of the probes, (PROBES, r, n), and the audit. `scan` looks between f's nodes."""
    scheme, y, f = system.scheme, solved.values, solved.forcing
    A = local.pointwise.A
    responses = _rounding_responses(system, element, index, local, factors, past, solved)
    peaks = jnp.abs(responses).max(axis=-1)

    terms = jnp.abs(A * y) + (0 if past is None else past.sizes[0])
    terms += jnp.einsum("abpj,bj->abp", jnp.abs(local.original), jnp.abs(y))
    terms, forcing = terms.max(axis=-1), jnp.abs(f.original).max(axis=-1)
    floor = 64 * (scheme.eps * (total(terms, 1) + forcing) + _jitter(element, f.original))

    residual = roughness = unseen = jnp.zeros_like(forcing)
    if system.order > 0 and local.pointwise.rounds is not None:
        integral = total(A * y + jnp.einsum("abpj,bj->abp", local.original, y), 1)
        integral += 0 if past is None else past.values[0, :, 0]
        constraint = jnp.any(local.pointwise.rounds[0].elimination.spare_rows, axis=-1)
        residual = jnp.maximum(jnp.abs(integral - f.original).max(axis=-1) - floor, 0)
        roughness = jnp.where(constraint, jnp.maximum(tail(scheme, integral) - floor, 0), 0)
    if scan:
        unseen = jnp.maximum(_unseen_forcing(system, element, f.original) - floor, 0)
    if not scheme.graded:
        unseen += _unseen_layer(system, element, local, y) * (total(terms, 1) + forcing)
    rounding, row_size = largest(peaks[:PROBES], 0), total(terms, 1) + forcing
    measures = jnp.stack([rounding, peaks[-1], forcing, row_size, residual, roughness, unseen], 1)
    return responses[:PROBES], Audit(stored(jnp.concatenate([measures, terms], axis=1)))


def tail(scheme: Scheme, values: Array) -> Array:
    """The size of the highest terms of the polynomial through values at the nodes."""
    # Two terms, because one vanishes by symmetry. At low degree the second is far too large.
    count = 2 if scheme.n > 6 or scheme.family == "radau" else 1
    table = (scheme.to_coefficients * scheme.peaks)[:, -count:]
    return total(jnp.abs(values @ table), values.ndim - 1)


def _jitter(element: Element, samples: Array) -> Array:
    """What the rounding of t does to samples of f. The calmer half sets it, so a jump does not."""
    moves = jnp.abs(jnp.diff(samples, axis=-1))
    half = moves.shape[-1] // 2
    swing = smallest(moves[:, : 2 * half].reshape(len(moves), 2, half).sum(axis=-1), 1)
    reach = jnp.maximum(jnp.abs(element.t[0]), jnp.abs(element.t[-1]))
    return float(jnp.finfo(reach.dtype).eps) * (reach / element.width) * swing


def _rounding_responses(
    system: Discretisation,
    element: Element,
    index: Count,
    local: LocalSystem,
    factors: Factors,
    past: Past | None,
    solved: Step,
) -> Array:
    """Solve with one rounding error in every equation: of random sign, and of steady sign.

    The last response leaves out the past.
    """
    scheme, (r, n) = system.scheme, solved.values.shape
    size = solved.forcing.size + (jnp.abs(local.matrix) @ jnp.abs(solved.values).ravel()).reshape(
        r, n
    )
    if past is not None:
        # The errors of a long sum mostly cancel.
        sums = total(past.sizes, 2)[:, :, None] / jnp.sqrt(jnp.asarray(1 + index * n, scheme.dtype))
        size += local.pointwise.reduced_size(sums + jnp.abs(past.values[:, :, :1]))[:, 0]
    error = scheme.eps / 2 * size
    signs = scheme.cast(
        np.random.default_rng(0).choice([-1.0, 1.0], (61 * (past is not None) + 1, r, n))
    )
    random = (error + _jitter(element, solved.forcing.reduced)[:, None]) * jnp.asarray(signs)[
        index % len(signs)
    ]
    loads = jnp.stack([random, error * signs[0, :, :1]]).astype(solved.values.dtype)
    if past is None:
        responses = solve_factored(factors, loads, rough=True)
        return jnp.concatenate([responses, responses[:1]])
    carried = past_load(system, local.pointwise, past._replace(values=past.values[:, :, 1:]))
    return solve_factored(factors, jnp.concatenate([loads - carried, loads[:1]]), rough=True)


def _unseen_forcing(system: Discretisation, element: Element, samples: Array) -> Array:
    """How far f strays from its interpolant, beyond what its tail predicts: a narrow pulse."""
    scheme, equation = system.scheme, system.equation
    x = (np.arange(_SCAN_POINTS) + 0.5) / _SCAN_POINTS
    t = equation.t0 + (element.start + element.width * scheme.cast(x))
    (f,) = equation.sample_rhs(confine(t, element.t[0], element.t[-1]))
    inside = x > scheme.exact_nodes[0]
    strays = jnp.abs(f - samples @ scheme.cast(interpolation(scheme.exact_nodes, x)).T)
    strays = jnp.where(inside & jnp.isfinite(strays), strays, 0)
    return strays.max(axis=-1) - 30 * tail(scheme, samples)


def _unseen_layer(system: Discretisation, element: Element, local: LocalSystem, y: Array) -> Array:
    """The relative weight of a layer at s = t that is too thin for an ungraded rule to touch."""
    scheme = system.scheme
    nodes, weights = gauss(scheme.points)
    thin = nodes[0] * 8.0 ** -np.arange(1, 12 if scheme.eps < 1e-10 else 5)
    lag = element.width * scheme.cast(np.append(nodes, thin))
    samples = system.equation.sample_before(element.t[-1:], lag[None], system.order)
    last = local.pointwise
    if last.weights is not None:
        last = last._replace(weights=[weight[..., -1:] for weight in last.weights])
    seen, below = jnp.split(last.reduced(samples)[:, :, 0], [len(nodes)], axis=-1)

    top = (legendre_table(nodes, len(nodes)) * weights[:, None])[:, -2:] * np.sqrt(2 * len(nodes))
    expected = seen @ scheme.cast(np.concatenate([interpolation(nodes, thin).T, top], axis=1))
    height = jnp.abs(seen).max(axis=-1, keepdims=True)
    slack = 10 * total(jnp.abs(expected[..., -2:]), 2)[..., None] + scheme.eps**0.5 * height
    strays = jnp.abs(below - expected[..., :-2]) - slack
    strays = jnp.where(jnp.isfinite(strays), jnp.maximum(strays, 0), 0)
    size = jnp.abs(y).max(axis=-1)
    missed = total((strays @ (4 * lag[len(nodes) :])) * size, 1)
    if last.weights is None:
        # In a constraint, a layer in the kernel puts one of the same height into the solution.
        lead = total(jnp.abs(last.A[..., -1]) * size, 1)
        missed = jnp.where(lead > 0, missed, total(strays.max(axis=-1) * size, 1) * element.width)
        size = lead + total(height[..., 0] * size, 1) * element.width
    return jnp.max(jnp.where(size > 0, missed / jnp.where(size > 0, size, 1), 0))
