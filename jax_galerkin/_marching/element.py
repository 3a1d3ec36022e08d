"""Integrals of the kernel against the basis, and the linear system of one element."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.fusion import stored
from .._backend.tracing import static_field
from .._equation.equation import Equation, confine
from .._galerkin.quadrature import gauss, singular_weights
from .._galerkin.scheme import Scheme
from .._index.reduction import Round, Scales, combine, reduce, second_kind_weights
from .grading import RATIO, Grading, panel_count
from .splitting import Splitting


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Discretisation:
    """An equation, with all that is needed to assemble it on any element."""

    equation: Equation
    scales: Scales
    grading: Grading | None
    splitting: Splitting | None
    scheme: Scheme = static_field()

    @property
    def order(self) -> int:
        """How many derivatives of the data the method uses."""
        return self.equation.rounds if self.scheme.indirect else 0

    @property
    def second_kind(self) -> bool:
        """Whether the equation that is assembled has the identity in front of y."""
        return self.scheme.indirect or self.equation.A is None


class Element(NamedTuple):
    start: Array  # as an offset from t0
    width: Array
    t: Array  # the test nodes
    smooth_lag: Array | None


def element_at(
    system: Discretisation,
    start: Array,
    end: Array,
    declared: tuple[Array | bool, Array | bool] = (True, True),
) -> Element:
    """The element between two offsets. Nodes avoid `declared` edges, where data may jump."""
    equation, scheme = system.equation, system.scheme
    t0, width = equation.t0, end - start

    def margin(offset: Array, declared: Array | bool) -> Array:
        return jnp.where(declared, 2 * scheme.eps * (jnp.abs(t0) + offset), 0)

    low = t0 + start + margin(start, declared[0])
    high = jnp.minimum(t0 + end - margin(end, declared[1]), equation.t1)
    t = stored(confine(t0 + (start + width * scheme.test_nodes), low, jnp.maximum(low, high)))
    if system.grading is None:
        return Element(start, width, t, None)
    # The audit grades one step deeper, so that it does not share the first solve's error.
    lag = system.grading.smooth_lag(lax.stop_gradient(width))
    return Element(start, width, t, jnp.where(scheme.audits & (lag < width / 64), lag / RATIO, lag))


class Pointwise(NamedTuple):
    """The equation at the test nodes of an element, apart from its integral and its f."""

    A: Array  # (r, r, tests), as it was given
    weights: list[Array] | None  # reduce it to the second kind; None to take it as it stands
    rounds: list[Round] | None

    def reduced(self, samples: list[Array] | Array) -> Array:
        """Combine samples of a function and its derivatives, each (r, c, tests, ...)."""
        return samples[0] if self.weights is None else combine(self.weights, list(samples))

    def reduced_size(self, sizes: list[Array] | Array) -> Array:
        if self.weights is None:
            return sizes[0]
        return combine([jnp.abs(weight) for weight in self.weights], list(sizes))


def pointwise(system: Discretisation, element: Element) -> Pointwise:
    equation, scheme = system.equation, system.scheme
    if equation.A is None or not (scheme.indirect or scheme.audits):
        return Pointwise(equation.sample_A(element.t), None, None)
    rounds = reduce(equation, system.scales, element.t)
    weights = second_kind_weights(rounds) if scheme.indirect else None
    return Pointwise(rounds[0].rows.matrix, weights, rounds)


def weighted_kernel(
    system: Discretisation, t: Array, lag: Array, weights: Array, s: Array | None = None
) -> Array:
    """(order + 1, r, r, tests, points): the terms of a quadrature rule away from s = t.

    Points `s` that all test nodes share let what depends on s alone be computed once.
    """
    equation = system.equation
    if equation.alpha is not None:
        weights = weights * jnp.exp(-equation.alpha[..., None, None] * jnp.log(lag))
    if s is None:
        return jnp.stack(equation.sample_before(t, lag, system.order)) * weights
    return (
        jnp.stack(equation.sample_kernel(t, equation.before(t[0], s), lag, system.order)) * weights
    )


def diagonal_depth(element: Element) -> Array:
    """How many graded panels lie between the element's start and the panel that touches s = t."""
    assert element.smooth_lag is not None
    return panel_count(element.width / element.smooth_lag)


def diagonal_terms(system: Discretisation, element: Element, graded: Array | None) -> list[Array]:
    """The quadrature terms from the element's start to each test node, (r, r, tests, points).

    There is one array for the kernel and one for each derivative. `graded` holds the terms of all
    panels but the one that touches s = t.
    """
    equation, scheme = system.equation, system.scheme
    # Singular weights are exact to half the degree of Gauss weights.
    nodes, weights = map(scheme.cast, gauss(scheme.points * (1 + scheme.singular)))
    span = (element.width * scheme.test_nodes)[:, None]
    if graded is None:
        samples = equation.sample_before(element.t, span * nodes, system.order)
        return [k * (span * weights) for k in samples]

    share = RATIO ** -diagonal_depth(element).astype(scheme.dtype)
    span = span * share
    if equation.alpha is None:
        scaled = span * weights
    else:
        power = span ** (1 - equation.alpha[..., None, None])
        scaled = power * singular_weights(equation.alpha, len(nodes))[..., None, :]
    terms = jnp.stack(equation.sample_before(element.t, span * nodes, system.order)) * scaled
    return list(graded + terms @ scheme.rule_basis(share * nodes))


def contract(scheme: Scheme, terms: list[Array]) -> list[Array]:
    """Terms on the triangle, (..., tests, points), to the inner integral of each basis function."""
    if scheme.triangle is not None:
        return [jax.vmap(jnp.dot, (-2, 0), -2)(k, scheme.triangle) for k in terms]
    rows = lax.map(
        lambda row: row[0] @ scheme.basis(row[1] * (1 - scheme.rule[0])),
        (jnp.moveaxis(jnp.stack(terms), -2, 0), scheme.test_nodes),
    )
    return list(jnp.moveaxis(rows, 0, -2))


def on_triangle(scheme: Scheme, values: Array) -> Array:
    """Values at the nodes, (r, n), to values at the points of the triangle, (r, tests, points)."""
    if scheme.triangle is not None:
        return jnp.einsum("bj,pqj->bpq", values, scheme.triangle)
    row = jax.checkpoint(lambda x: values @ scheme.basis(x * (1 - scheme.rule[0])).T)
    return jnp.swapaxes(lax.map(row, scheme.test_nodes), 0, 1)


def local_matrix(scheme: Scheme, local: Pointwise, block: Array) -> Array:
    """The (r n, r n) matrix of an element, from its reduced integrals, (r, r, tests, n)."""
    r = len(block)
    lead = local.A if local.weights is None else jnp.eye(r, dtype=scheme.dtype)[..., None]
    rows = block + lead[..., None] * scheme.at_tests
    if not scheme.collocates:
        rows = jnp.einsum("ip,abpj->abij", scheme.projection, rows)
    return jnp.swapaxes(rows, 1, 2).reshape(r * scheme.n, r * scheme.n)


def tested(scheme: Scheme, samples: Array) -> Array:
    """Samples at the test nodes, (..., tests), as right-hand sides, (..., n)."""
    return samples if scheme.collocates else samples @ scheme.projection.T
