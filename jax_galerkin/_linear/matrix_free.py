"""The Jacobian of a large system on an element, which is never formed.

It is I + K J, where K holds the element's own integrals and acts along time, and J = ∂g/∂y acts
across the components. GMRES solves with it. The preconditioner is the blended iteration of Brugnano
and Magherini: with a number γ that is typical of K, and θ = (I + γ J)⁻¹,

    (I + K J)⁻¹ ≈ θ [θ + (I - θ) γ K⁻¹].

That is exact for modes that are very stiff and for those that are not stiff at all. θ uses only the
band of J at one node. The products with J are exact, so a wrong band costs time and no accuracy.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored
from .._backend.loops import repeat
from .._backend.reductions import all_of, any_of, most
from .._backend.small_matrices import magnitude
from .._backend.tracing import Closure, static_field
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.pointwise import Pointwise
from .._element.profile import Profile
from .._equation.band import Band
from .._equation.equation import Equation, finite
from .._equation.products import by_component, each_component
from .._galerkin.assembly import side_by_side
from .._galerkin.scheme import Scheme
from .banded import Banded, BandFactors
from .fronts import fed_sizes, floored_sizes
from .krylov import gmres
from .operator import FOLLOWED, ModeSearch, ModeSolver

# γ is the factor by which K multiplies an exponential that grows by e**this from node to node. That
# is near the geometric mean of the eigenvalues of K, at every fractional order.
_TYPICAL_GROWTH = 1.5
# eps**this is added to the diagonal of K / γ, which is singular if the kernel vanishes.
_SHIFT = 0.5
# Relative tolerances of GMRES. They are loose because Newton's method corrects its own errors, and
# the audit needs only sizes.
_FOR_NEWTON, _FOR_AUDIT = 1e-4, 3e-3
_NEAR_ROUNDINGS = 37  # moving y by this many roundings changes how every term of g is rounded


class Blend(NamedTuple):
    """What depends on the kernel alone. The first axis is that of its diagonal."""

    integrals: Array  # (d, tests, tests): K, with a block for each scheme
    inverse: Array  # γ K⁻¹
    typical: Array  # (d,): γ
    lasting: Array  # (d,): about the integral of |k| over the whole interval

    @staticmethod
    def of(system: Discretisation, element: Element, integrals: list[Array]) -> "Blend":
        scheme, blocks = system.method.last, [x[0, :, 0] for x in integrals]
        decay = scheme.cast(np.exp(-_TYPICAL_GROWTH * scheme.n * (1 - scheme.nodes)))
        typical = blocks[-1][:, -1] @ decay
        scale, shift = typical[:, None, None], system.equation.eps**_SHIFT
        plain, lookups = scale == 0, system.equation.lookups
        spans = _TYPICAL_GROWTH * scheme.n * system.equation.length / element.width
        lasting = jnp.abs(typical) * spans ** (1 - system.equation.alphas.max(axis=0)[:, 0])
        if lookups is not None:  # a shift in time has no inverse, and passes on all that it reads
            looked_up = np.arange(len(scale)) >= len(scale) - len(lookups.lags)
            plain |= looked_up[:, None, None]
            lasting = jnp.where(looked_up, 1 / shift, lasting)

        joined, eye = side_by_side(blocks), np.eye(len(element.t), dtype=scheme.dtype)
        inverse = jnp.linalg.inv(jnp.where(plain, eye, joined / scale + shift * eye))
        return Blend(joined, inverse, typical, lasting)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MatrixFree:
    """A `Jacobian`, which solves for all schemes together. Its part for one is an `Operator`.

    Inside it, columns of values are (r, columns, tests).
    """

    nonlinearity: Closure
    band: Band
    blend: Blend
    t: Array
    y: Array  # the values about which g is linearised
    slope_sizes: Banded  # |J|
    fed: Array  # as `fronts` has it
    factors: BandFactors  # of I + γ J
    feedback: Array  # the largest sum, in a row of γ J, of the entries that can make it oscillate
    has_negative_pivot: Array
    hopeless: Array  # whether the element will be rejected for that, so that solving is in vain
    runs: tuple[int, ...] = static_field()

    @staticmethod
    def sampled(equation: Equation, t: Array, y: Array) -> tuple[Array, None]:
        return equation.sample_integrand(t, y), None

    @staticmethod
    def fixed_part(system: Discretisation, element: Element, own_integrals: list[Array]) -> Blend:
        return Blend.of(system, element, own_integrals)

    @staticmethod
    def of(
        system: Discretisation, fixed: Any, t: Array, y: Any, slopes: Any, pointwise: Pointwise
    ) -> "MatrixFree":
        equation, blend, residual = system.equation, fixed, pointwise.residual
        g, band, runs = equation.nonlinearity, equation.band, equation.runs
        assert g is not None and band is not None and runs is not None

        slopes = banded_slopes(equation, t[-1], y[:, -1])
        typical = jnp.broadcast_to(by_component(runs, blend.typical, 0), len(y))
        in_blocks = band.in_blocks(typical[:, None])
        factors, pivots = slopes.factor_shifted(in_blocks)
        # Where all components only feed each other, the mode that grows fastest is real.
        entries = in_blocks * slopes.rows
        opposing = jnp.where(slopes.diagonal_mask, 0, jnp.maximum(entries.real, 0))
        feedback = most((opposing + jnp.abs(entries.imag)).sum(axis=-1))
        sizes, negative = Banded(magnitude(slopes.rows)), any_of(pivots.real < 0)
        # y may yet have to move by as much as its residual, less what its own decay takes back.
        own = band.from_blocks((sizes.rows * sizes.diagonal_mask).sum(-1, keepdims=True), len(y))
        size = (magnitude(y) + magnitude(residual) / (1 + jnp.abs(typical[:, None]) * own)).max(-1)
        lasting = jnp.broadcast_to(by_component(runs, blend.lasting, 0), len(y))
        hopeless = negative & (system.scans and not system.mesh_is_given)
        return MatrixFree(
            nonlinearity=g,
            band=band,
            blend=blend,
            t=t,
            y=y,
            slope_sizes=sizes,
            fed=fed_sizes(band, sizes, lasting, finite(size)),
            factors=factors,
            feedback=feedback,
            has_negative_pivot=negative,
            hopeless=hopeless,
            runs=runs,
        )

    @staticmethod
    def mode_search() -> ModeSearch:
        """Each time costs a factorisation for every step, and all at once would fill the memory."""
        return ModeSearch(times=4, at_once=False)

    @staticmethod
    def mode_solver(equation: Equation, t: Array, y: Array) -> ModeSolver:
        """It takes only one time."""
        band, r = equation.band, equation.size
        assert band is not None
        slopes = banded_slopes(equation, t[0], y[0])

        def solve(value: Array, slope: Array, shape: Array) -> Array:
            value, slope = (
                band.in_blocks(jnp.broadcast_to(by_component(equation.runs, x[0], 0), (r, 1)))
                for x in (value, slope)
            )
            load = slope * slopes.times(band.in_blocks(shape.T))
            return finite(band.from_blocks(slopes.factor_shifted(value)[0].solve(load), r)).T

        return solve

    def last(self, scheme: Scheme) -> "MatrixFree":
        nodes = slice(-scheme.n, None)
        integrals, inverse = (x[:, nodes, nodes] for x in self.blend[:2])
        blend = self.blend._replace(integrals=integrals, inverse=inverse)
        return dataclasses.replace(self, blend=blend, t=self.t[nodes], y=self.y[:, nodes])

    @property
    def singular(self) -> Array:
        """Always false, because no matrix is factored. A solve that fails gives NaN."""
        return jnp.array(False)

    def solve(self, loads: Array, *, transposed: bool = False, rough: bool = False) -> Array:
        tolerance = _FOR_AUDIT if rough else float(np.finfo(loads.dtype).eps)
        return jnp.swapaxes(self._solve(jnp.swapaxes(loads, 0, 1), tolerance, transposed), 0, 1)

    def vetted(self, solution: Array) -> Array:
        return solution

    def failed(self, *solutions: Array) -> Array:
        return ~all_of(jnp.isfinite(jnp.stack(solutions)))

    def step(self, system: Discretisation, residual: Array) -> Array:
        """A step need not be more exact than the y that it is added to."""
        size = self.floored(magnitude(self.y).max(axis=-1))[:, None]
        least = float(np.finfo(size.dtype).eps) / _FOR_NEWTON * size
        return self._solve(-residual[:, None], _FOR_NEWTON, transposed=False, least=least)[:, 0]

    def slow_components(self, each: Array, overall: Array) -> Array:
        """GMRES leaves errors in single components, so only all of them together tell."""
        return overall

    def integrand_change(self, change: Array) -> Array:
        if change.ndim > 2:
            return jax.vmap(self.integrand_change)(change)
        # An infinite slope, as that of √y at zero, must not keep Newton's method from leaving it.
        return finite(jax.jvp(self._integrand, (self.y,), (change,))[1])

    def integrand_weights(self, weights: Array, y_example: Array | None = None) -> Array:
        return finite(jax.vjp(self._integrand, self.y)[1](weights)[0])

    def integrand_bound(self, size: Array) -> Array:
        return self._bound(size[:, None])[:, 0]

    def integrand_error(self, scheme: Scheme, y: Profile, at_edge: Array | int) -> Array:
        """On a fine grid the terms of g are huge, and cancel for an error that is smooth in space.

        A bound by absolute values would be large enough to hide any pulse, so the signs are kept.
        """
        error = jnp.abs(self.integrand_change(y.values @ scheme.top_terms + at_edge))
        return error.max(axis=-1) + self._rounding_bound(jnp.abs(y.values))

    def term_sizes(self, size: Array) -> Array:
        return self._with_integrals(size, self._bound(size))

    def sensitivity(self, lead: Array, mass: Array | None = None) -> None:
        return None

    def rounded_terms(self, size: Array, stalled: Any, signs: Any) -> Array:
        """These are measured, so that terms without a rounding error do not count.

        Differences of neighbours on a grid are mostly exact, and counting them would make float32
        useless. So g is sampled again, so near to y that any departure from the linear change is
        rounding. Newton's leftover is smooth in space, so it is not multiplied by those terms.
        """
        eps = float(np.finfo(self.y.dtype).eps)
        near, g = stored(self.y + _NEAR_ROUNDINGS * eps * signs * self.y), self._integrand(self.y)
        noise = self._integrand(near) - g - self.integrand_change(near - self.y)
        measured = magnitude(noise).max(axis=-1, keepdims=True) / eps + magnitude(g)
        return self._with_integrals(size, jnp.fmin(measured, self._bound(size))) + stalled

    def passed_on(self, size: Array) -> Array:
        return self.term_sizes(size).max(axis=-1)

    def integrand_noise(self, size: Array, response: Array) -> Array:
        """The response is smooth in space too, so a bound on its terms would be far too high."""
        return self._rounding_bound(size) + jnp.abs(self.integrand_change(response)).max(axis=-1)

    def generic_signs(self, scheme: Scheme, g: Profile) -> Array:
        """Diffusion would cancel random signs, but not a kink that all components share."""
        return jnp.where(g.coefficients[:, -1:].real < 0, -1, 1)

    def spread(self, size: Array) -> Array:
        return self._spread(self.factors, size[:, None])[:, 0]

    def floored(self, size: Array) -> Array:
        return floored_sizes(self.fed, size)

    def outgrows(self, scheme: Scheme, pointwise: Pointwise) -> Array:
        """I + γ J is the Laplace transform of the operator, at a somewhat higher rate."""
        return self.has_negative_pivot

    def gain(self, system: Discretisation, pointwise: Pointwise) -> tuple[Array, int]:
        """γ belongs to a higher rate than that of the wave."""
        gain, terms = self.feedback, system.equation.terms
        if not all(term.constant and not term.ends for term in terms):
            # Such a kernel may turn any entry into one that opposes.
            sizes = jnp.abs(by_component(self.runs, self.blend.typical, 0))
            once = sizes * self.integrand_bound(jnp.ones(len(self.y), sizes.dtype))
            gain = jnp.sqrt(most(sizes * self.integrand_bound(once)))
        return _TYPICAL_GROWTH / FOLLOWED * gain, 1

    def _integrand(self, y: Array) -> Array:
        return jax.vmap(self.nonlinearity, (0, 1), 1)(self.t, y)

    def _bound(self, size: Array) -> Array:
        return self.band.from_blocks(self.slope_sizes.times(self.band.in_blocks(size)), len(size))

    def _rounding_bound(self, size: Array) -> Array:
        return self.integrand_bound(float(np.finfo(size.dtype).eps) * size.max(axis=-1))

    def _with_integrals(self, y: Array, g: Array) -> Array:
        return y + each_component(self.runs, magnitude(self.blend.integrals), g[:, None])[:, 0]

    def _theta(self, factors: BandFactors, x: Array) -> Array:
        solved = factors.solve(self.band.in_blocks(x.reshape(len(x), -1)))
        return self.band.from_blocks(solved, len(x)).reshape(x.shape)

    def _spread(self, factors: BandFactors, size: Array) -> Array:
        """Raise each size toward its neighbours', whose errors reach even a zero component."""
        nearby = magnitude(self._theta(factors, size.astype(self.y.dtype)))
        return self.floored(jnp.maximum(size, nearby))

    def _solve(
        self, b: Array, tolerance: float, transposed: bool, least: Array | float = 0.0
    ) -> Array:
        """Entries below `least`, (r, 1), are solved for as if they had that size."""
        runs, (integrals, inverse, *_) = self.runs, self.blend
        factors = self.factors.transposed() if transposed else self.factors

        def matrix(x: Array) -> Array:
            if transposed:
                return x + jax.vmap(self.integrand_weights, 1, 1)(
                    each_component(runs, integrals.mT, x)
                )
            return x + each_component(runs, integrals, jax.vmap(self.integrand_change, 1, 1)(x))

        def precondition(x: Array) -> Array:
            """θ is applied in a loop, so that it is compiled once."""
            if transposed:
                start = (x, x)
                twice, once = repeat(2, lambda _, __, y: (self._theta(factors, y[0]), y[0]), start)
                return twice + each_component(runs, inverse.mT, once - twice)
            stiff = each_component(runs, inverse, x)

            def turn(number: Array, _: bool, y: Array) -> Array:
                return self._theta(factors, y + jnp.where(number == 0, -stiff, stiff))

            return repeat(2, turn, x)

        def unit_of(size: Array) -> Array:
            return self._spread(factors, size.max(axis=-1) + least)[..., None]

        return gmres(matrix, precondition, jnp.where(self.hopeless, jnp.nan, b), unit_of, tolerance)


def banded_slopes(equation: Equation, t: Array, y: Array) -> Banded:
    """The band of ∂g/∂y at one point."""
    g, band = equation.nonlinearity, equation.band
    assert g is not None and band is not None

    def along(direction: Array) -> Array:
        return finite(jax.jvp(lambda y: g(t, y), (y,), (direction,))[1])

    return Banded.of(band, jax.vmap(along, 1, 1), len(y), y.dtype)
