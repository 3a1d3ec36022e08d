"""A discretisation of one element: its nodes, its rules and the constant tables between them."""

import dataclasses
from functools import cached_property
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import basis, quadrature

# Larger tables of the triangle are computed in the program, a row at a time, and not stored in it.
LARGEST_TABLE = 2**19

Family = Literal["gauss", "radau", "lobatto"]


@dataclasses.dataclass(frozen=True)
class Scheme:
    """The unknowns are the values of a polynomial at n nodes of [0, 1].

    With n test nodes, the Galerkin method under its quadrature rule is collocation at them.
    """

    n: int
    family: Family
    tests: int  # nodes at which the equation is sampled; more than n are projected
    points: int  # Gauss points of each panel of the integral
    indirect: bool
    graded: bool  # whether panels may shrink toward s = t
    singular: bool
    dtype: np.dtype  # the real type
    wide: bool  # whether it runs on a chunk of members, on a CPU
    audits: bool = False  # whether this is the second solve, which checks the first

    def cast(self, table: np.ndarray) -> np.ndarray:
        return table.astype(self.dtype)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @cached_property
    def exact_nodes(self) -> np.ndarray:
        if self.family == "gauss":
            return quadrature.gauss(self.n)[0]
        if self.family == "radau":
            return quadrature.radau_nodes(self.n)
        # Just inside the element, so that the first node has a positive lag to integrate over.
        return np.maximum(quadrature.lobatto_nodes(self.n), self.eps**2)

    @property
    def collocates(self) -> bool:
        return self.tests == self.n

    @cached_property
    def _exact_tests(self) -> np.ndarray:
        return self.exact_nodes if self.collocates else quadrature.gauss(self.tests)[0]

    @cached_property
    def test_nodes(self) -> np.ndarray:
        return self.cast(self._exact_tests)

    @cached_property
    def at_tests(self) -> np.ndarray:
        """(tests, n): values at the nodes to values at the test nodes."""
        if self.collocates:
            return np.eye(self.n, dtype=self.dtype)
        return self.cast(basis.interpolation(self.exact_nodes, self._exact_tests))

    @cached_property
    def projection(self) -> np.ndarray:
        """(n, tests): samples at the test nodes to their L2 projection at the nodes."""
        nodes, weights = quadrature.gauss(self.tests)
        moments = basis.legendre_table(nodes, self.n).T * weights
        return self.cast(basis.legendre_table(self.exact_nodes, self.n) @ moments)

    @cached_property
    def to_values(self) -> np.ndarray:
        """Multiplies Legendre coefficients from the right, and gives values at the nodes."""
        return self.cast(basis.legendre_table(self.exact_nodes, self.n).T)

    @cached_property
    def to_coefficients(self) -> np.ndarray:
        """The inverse of `to_values`."""
        return self.cast(np.linalg.inv(basis.legendre_table(self.exact_nodes, self.n).T))

    @cached_property
    def peaks(self) -> np.ndarray:
        return self.cast(basis.peaks(self.n))

    @cached_property
    def left_edge(self) -> np.ndarray:
        """The Legendre polynomials at x = 0."""
        return self.cast(basis.legendre_table(np.zeros(1), self.n)[0])

    @cached_property
    def to_outline(self) -> np.ndarray:
        """Legendre coefficients to values at points that include both edges."""
        points = quadrature.lobatto_nodes(self.n + 1)
        return self.cast(basis.legendre_table(points, self.n).T)

    @cached_property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss rule of a panel. Its nodes count backward from the panel's latest time."""
        nodes, weights = quadrature.gauss(self.points)
        return self.cast(nodes), self.cast(weights)

    @cached_property
    def to_samples(self) -> np.ndarray:
        """(n, points): Legendre coefficients to values at the points of `rule`."""
        return self.cast(basis.legendre_table(1 - quadrature.gauss(self.points)[0], self.n).T)

    @cached_property
    def triangle(self) -> np.ndarray | None:
        """(tests, points, n): the basis on the triangle s = t ξ, unless it is too large."""
        if self.tests * self.points * self.n > LARGEST_TABLE:
            return None
        places = self._exact_tests[:, None] * (1 - quadrature.gauss(self.points)[0])
        return self.cast(basis.interpolation(self.exact_nodes, places))

    def basis(self, x: Array) -> Array:
        """The Lagrange basis of the nodes at x."""
        return self._lagrange(self.exact_nodes, x)

    def rule_basis(self, x: Array) -> Array:
        """The Lagrange basis of the nodes of `rule` at x."""
        return self._lagrange(quadrature.gauss(self.points)[0], x)

    def _lagrange(self, nodes: np.ndarray, x: Array) -> Array:
        weights = self.cast(basis.barycentric_weights(nodes))
        return basis.lagrange_values(jnp.asarray(x), self.cast(nodes), weights)

    @cached_property
    def auditor(self) -> "Scheme":
        """A scheme of higher degree that shares no inner node or quadrature point with this one.

        Lobatto nodes see both ends of an element. The direct method cannot use the left end, where
        a constraint says nothing, and a singular history cannot be integrated up to it.
        """
        both_ends = self.indirect and not self.singular
        n = self.n + (1 if both_ends else 2)
        return dataclasses.replace(
            self,
            n=n,
            tests=n,
            family="lobatto" if both_ends else "radau",
            points=max(self.points + 1, n),
            audits=True,
        )
