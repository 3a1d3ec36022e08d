"""What the solver asks of the Jacobian of an element, however it is held.

Sizes have an entry for each component, (r,), or for each value of g, (m,), unless a shape is given.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from .._element.discretisation import Discretisation
from .._element.element import Element
from .._element.pointwise import Pointwise
from .._element.profile import Profile
from .._equation.equation import Equation
from .._galerkin.scheme import Scheme

FOLLOWED = 0.8  # an element follows a mode for this many radians for each of the auditor's terms
# Of the kernel's transform and its slope, (pairs, *kernel), and a vector v: the u with T u = T' v.
ModeSolver = Callable[[Array, Array, Array], Array]


class ModeSearch(NamedTuple):
    times: int  # at which the equation is frozen
    at_once: bool  # whether one solve takes all pairs of a time and a starting rate


class Jacobian(Protocol):
    """The Jacobian of all schemes on one element. `kinds` chooses its class for an equation.

    Methods that an `Operator` has too do the same here, at the nodes of all schemes.
    """

    @staticmethod
    def sampled(equation: Equation, t: Array, y: Array) -> tuple[Array, Array | None]:
        """g, and ∂g/∂y if this kind of Jacobian is made from that."""

    @staticmethod
    def fixed_part(system: Discretisation, element: Element, own_integrals: list[Array]) -> Any:
        """What it takes from the kernel, which is the same at every y."""

    @staticmethod
    def of(
        system: Discretisation, fixed: Any, t: Array, y: Any, slopes: Any, pointwise: Pointwise
    ) -> "Jacobian":
        """About y, which is None in a linear equation."""

    @staticmethod
    def mode_search() -> ModeSearch: ...

    @staticmethod
    def mode_solver(equation: Equation, t: Array, y: Array) -> ModeSolver:
        """For the equation frozen at these times and values, which lie along the first axis."""

    @property
    def singular(self) -> Array: ...

    def last(self, scheme: Scheme) -> "Operator":
        """Its part for the last scheme, which is the auditor if there is one."""

    def step(self, system: Discretisation, residual: Array) -> Array:
        """The change in y that removes a residual."""

    def integrand_change(self, change: Array) -> Array: ...

    def term_sizes(self, size: Array) -> Array: ...

    def floored(self, size: Array) -> Array: ...

    def spread(self, size: Array) -> Array:
        """The size against which to measure each component."""

    def slow_components(self, each: Array, overall: Array) -> Array:
        """Which of two signs of slow progress Newton's method can trust with these steps."""


class Operator(Protocol):
    """The Jacobian of one scheme's equations: a `Dense`, or in a large system a `MatrixFree`."""

    def solve(self, loads: Array, *, transposed: bool = False, rough: bool = False) -> Array:
        """The loads are (columns, r, n). `rough` asks for a few digits only."""

    def vetted(self, solution: Array) -> Array:
        """A solution without the NaN that its load brought, unless NaN means that it `failed`."""

    def failed(self, *solutions: Array) -> Array | bool:
        """Whether an iteration did not find one of these. A narrower element cures that."""

    def integrand_change(self, change: Array) -> Array:
        """The change in g, (..., m, n), for one in y."""

    def integrand_weights(self, weights: Array, y_example: Array) -> Array:
        """The transpose of `integrand_change`. The result has the shape of `y_example`."""

    # Norms

    def integrand_bound(self, size: Array) -> Array:
        """The most by which g changes if y changes by this much."""

    def integrand_error(self, scheme: Scheme, y: Profile, at_edge: Array | int) -> Array:
        """The error in g from that of y between its nodes, and `at_edge`."""

    def term_sizes(self, size: Array) -> Array:
        """The size of the terms in each equation, (r, n), if y has this size at the nodes."""

    def sensitivity(self, lead: Array, mass: Array | None = None) -> Array | None:
        """(r, r): how each row feels an error in each component, from the sizes of A and ∫ k.

        None stands for the identity.
        """

    def floored(self, size: Array) -> Array:
        """Sizes with the floor of `fronts`."""

    # Noise

    def rounded_terms(self, size: Array, stalled: Any, signs: Any) -> Array:
        """`term_sizes` for those terms that are rounded, and for what Newton's method left."""

    def passed_on(self, size: Array) -> Array | int:
        """The terms that cancel exactly, but pass on the rounding of other components."""

    def integrand_noise(self, size: Array, response: Array) -> Array:
        """What rounding does to g, given its `response` in y, (r, n)."""

    def generic_signs(self, scheme: Scheme, g: Profile) -> Any:
        """(m, 1): signs for errors in g, with which those of two components seldom cancel."""

    # Modes

    def outgrows(self, scheme: Scheme, pointwise: Pointwise) -> Array:
        """Whether the equation has a mode that grows by more than e^n over the element.

        The discrete solution damps such a mode, so a small seed of it would vanish unnoticed.
        """

    def gain(self, system: Discretisation, pointwise: Pointwise) -> tuple[Array, int]:
        """About the most by which the integrals multiply the fastest wave that the nodes follow.

        Unless that is near 1 or more, no faster wave can sustain itself. It is the mean gain of a
        step, and the second result says how many such steps share one integration.
        """
