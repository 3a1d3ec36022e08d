"""The Jacobian of one scheme's equations on an element, as a matrix and its factors."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.fusion import stored
from .._backend.reductions import Total, reduced
from .._backend.small_matrices import magnitude, product, solve_each, total
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.pointwise import Pointwise
from .._element.profile import Profile
from .._equation.equation import Equation, finite
from .._galerkin.assembly import direct_matrix, indirect_matrix, tested
from .._galerkin.scheme import Scheme
from .._index.nonlinear import integrand_and_jacobian
from .._index.reduction import combine
from .factors import Factors, factor, factor_condensed
from .operator import FOLLOWED, ModeSearch, ModeSolver

_WAVE_GROWTH = 3  # the wave that measures a gain grows by e**this, so the element's start fades out


class Dense(NamedTuple):
    """An `Operator`."""

    matrix: Array
    factors: Factors
    slopes: Array | None  # (m, r, n): ∂g/∂y, or None for the identity

    def solve(self, loads: Array, *, transposed: bool = False, rough: bool = False) -> Array:
        flat = loads.reshape(len(loads), -1)
        return self.factors.solve(flat, transposed, rough).reshape(loads.shape)

    def vetted(self, solution: Array) -> Array:
        return finite(solution)

    def failed(self, *solutions: Array) -> bool:
        return False

    def integrand_change(self, change: Array) -> Array:
        return _change_in_g(self.slopes, change)

    def integrand_weights(self, weights: Array, y_example: Array) -> Array:
        return jax.vjp(self.integrand_change, y_example)[1](weights)[0]

    def integrand_bound(self, size: Array) -> Array:
        return size if self.slopes is None else total(jnp.abs(self.slopes).max(axis=-1) * size, 1)

    def integrand_error(self, scheme: Scheme, y: Profile, at_edge: Array | int) -> Array:
        return self.integrand_bound(y.tail)

    def term_sizes(self, size: Array) -> Array:
        return reduced(Total(magnitude(self.matrix) * size.ravel()))[0].reshape(size.shape)

    def sensitivity(self, lead: Array, mass: Array | None = None) -> Array:
        if mass is not None and self.slopes is not None:
            mass = product(mass, jnp.abs(self.slopes).max(axis=-1))
        return lead if mass is None else lead + mass

    def floored(self, size: Array) -> Array:
        return size  # so few components cannot fall as far as that floor

    def rounded_terms(self, size: Array, stalled: Any, signs: Any) -> Array:
        return self.term_sizes(size + stalled)

    def passed_on(self, size: Array) -> int:
        return 0

    def integrand_noise(self, size: Array, response: Array) -> Array:
        return self.integrand_bound(jnp.abs(response).max(axis=-1))

    def generic_signs(self, scheme: Scheme, g: Profile) -> np.ndarray:
        return scheme.cast(np.random.default_rng(1).choice([-1, 1], (len(g.values), 1)))

    def outgrows(self, scheme: Scheme, pointwise: Pointwise) -> Array:
        """The matrix is applied to an exponential of that rate.

        That gives the Laplace transform of the operator, whose sign changes when the rate passes
        that of a mode.
        """
        symbol = self._symbols(scheme, pointwise)[..., 0]
        negative = jnp.trace(symbol).real < 0
        if len(symbol) == 1 or jnp.iscomplexobj(symbol):
            return negative
        return negative | (jnp.linalg.det(symbol) < 0)

    def gain(self, system: Discretisation, pointwise: Pointwise) -> tuple[Array, int]:
        symbols, units = self._symbols(system.method.auditor, pointwise), system.scales.units
        eye = np.eye(len(symbols), dtype=np.int8)
        sizes = jnp.hypot(jnp.abs(symbols[..., 1] - eye), jnp.abs(symbols[..., 2]))
        # In two steps, as from a position to its velocity and back, their units cancel.
        twice = jnp.max(total(sizes * total(sizes * units, 1), 1) / units)
        # The step from y to its delayed value has a gain of 1 at every rate.
        return jnp.sqrt(twice), 1 if system.equation.lookups is None else 2

    def _symbols(self, scheme: Scheme, pointwise: Pointwise) -> Array:
        """(r, r, 3): the last node's equations, for an exponential and the two parts of a wave."""
        n, r, lag = scheme.n, len(self.matrix) // scheme.n, 1 - scheme.nodes
        wave = np.exp(-(_WAVE_GROWTH + 1j * FOLLOWED * n) * lag)
        shapes = scheme.cast(np.stack([np.exp(-n * lag), wave.real, wave.imag], axis=1))
        symbols = self.matrix.reshape(r, n, r, n)[:, -1] @ shapes
        if pointwise.lead is None or pointwise.rounds is None:
            return symbols
        return product(pointwise.rounds[-1].elimination.inverse[..., -1:], symbols)


class Matrices(NamedTuple):
    """A `Jacobian` with a matrix for each scheme."""

    each: list[Dense]  # without their slopes
    slopes: Array | None  # as in `Dense`, at the nodes of all schemes

    @staticmethod
    def sampled(equation: Equation, t: Array, y: Array) -> tuple[Array, Array]:
        return integrand_and_jacobian(equation, t, y)

    @staticmethod
    def fixed_part(system: Discretisation, element: Element, own_integrals: list[Array]) -> Any:
        return own_integrals

    @staticmethod
    def of(
        system: Discretisation, fixed: Any, t: Array, y: Any, slopes: Any, pointwise: Pointwise
    ) -> "Matrices":
        method, count = system.method, system.order + 1
        parts = zip(method.schemes, fixed, method.each((pointwise, slopes)), strict=True)
        operators = [
            _dense_operator(system, scheme, here, integrals[:count], own_slopes)
            for scheme, integrals, (here, own_slopes) in parts
        ]
        return Matrices(operators, slopes)

    @staticmethod
    def mode_search() -> ModeSearch:
        return ModeSearch(times=16, at_once=True)

    @staticmethod
    def mode_solver(equation: Equation, t: Array, y: Array) -> ModeSolver:
        y = y.T
        if equation.local is None:
            lead = jnp.moveaxis(equation.sample_A(t), -1, 0)
        else:
            along = jax.vmap(
                lambda x: jax.jvp(lambda y: equation.sample_local(t, y), (y,), (x,))[1]
            )
            lead = along(jnp.eye(len(y), dtype=y.dtype)[..., None] + 0 * y[None]).T
        slopes = None if equation.linear else integrand_and_jacobian(equation, t, y)[1]

        def on_y(kernel: Array) -> Array:
            if slopes is None:
                return kernel
            return total(kernel[..., None] * jnp.moveaxis(slopes, -1, 0)[:, None], 2)

        def solve(value: Array, slope: Array, shape: Array) -> Array:
            matrix, load = lead + on_y(value), total(on_y(slope) * shape[:, None], 2)
            if equation.size == 1:
                return load / matrix[:, 0]
            return solve_each(jnp.moveaxis(matrix, 0, -1), load.T).T

        return solve

    @property
    def singular(self) -> Array:
        return functools.reduce(jnp.logical_or, [x.factors.singular for x in self.each])

    def last(self, scheme: Scheme) -> Dense:
        slopes = None if self.slopes is None else self.slopes[..., -scheme.n :]
        return self.each[-1]._replace(slopes=slopes)

    def step(self, system: Discretisation, residual: Array) -> Array:
        method = system.method
        parts = zip(method.schemes, self.each, method.each(residual), strict=True)
        return jnp.concatenate([one.solve(-tested(x, y)[None])[0] for x, one, y in parts], axis=1)

    def integrand_change(self, change: Array) -> Array:
        return _change_in_g(self.slopes, change)

    def term_sizes(self, size: Array) -> Array:
        sizes = lax.split(size, [len(x.matrix) // len(size) for x in self.each], axis=1)
        return jnp.concatenate(list(map(Dense.term_sizes, self.each, sizes)), axis=1)

    def spread(self, size: Array) -> Array:
        return size

    def floored(self, size: Array) -> Array:
        return size

    def slow_components(self, each: Array, overall: Array) -> Array:
        return each


def _change_in_g(slopes: Array | None, change: Array) -> Array:
    return change if slopes is None else total(slopes * change[..., None, :, :], change.ndim - 1)


def _dense_operator(
    system: Discretisation,
    scheme: Scheme,
    pointwise: Pointwise,
    own_integrals: Array,
    slopes: Array | None,
) -> Dense:
    if pointwise.lead is None and pointwise.weights is not None:
        matrix = indirect_matrix(scheme, pointwise.weights, own_integrals)
    else:
        integrals = (
            combine(pointwise.weights, list(own_integrals), in_newton_loop=True)
            if pointwise.weights
            else own_integrals[0]
        )
        if slopes is not None:
            integrals = product(integrals, slopes[:, :, None], in_newton_loop=True)
        matrix = direct_matrix(
            scheme, pointwise.A if pointwise.lead is None else pointwise.lead, integrals
        )
    matrix = stored(matrix)
    units, in_lanes, nodes = system.scales.units, system.method.in_lanes, system.method.last.n
    if system.equation.lookups is not None:
        units = units[: system.equation.user_size]
        factors = factor_condensed(matrix, len(units) * scheme.n, units, in_lanes, nodes)
    else:
        balanced = pointwise.lead is None and slopes is None
        factors = factor(matrix, units, balanced, in_lanes, nodes)
    return Dense(matrix, factors, None)
