"""A discretisation of one element: its nodes, its rules and the constant tables between them."""

import dataclasses
from functools import cached_property
from typing import Any, Literal

import jax
import numpy as np

from .basis import interpolation, legendre_table, peaks
from .quadrature import gauss, highest_terms, lobatto_nodes, radau_nodes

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
    dtype: np.dtype  # the real type

    def cast(self, table: np.ndarray) -> np.ndarray:
        return table.astype(self.dtype)

    @cached_property
    def nodes(self) -> np.ndarray:
        """In float64, like `test_nodes`, so that tables made from them are rounded only once."""
        if self.family == "gauss":
            return gauss(self.n)[0]
        if self.family == "radau":
            return radau_nodes(self.n)
        # Just inside the element, so that the first node has a positive lag to integrate over.
        return np.maximum(lobatto_nodes(self.n), float(np.finfo(self.dtype).eps) ** 2)

    @property
    def collocates(self) -> bool:
        return self.tests == self.n

    @cached_property
    def test_nodes(self) -> np.ndarray:
        return self.nodes if self.collocates else gauss(self.tests)[0]

    @cached_property
    def at_tests(self) -> np.ndarray:
        """(tests, n): values at the nodes to values at the test nodes."""
        if self.collocates:
            return np.eye(self.n, dtype=self.dtype)
        return self.cast(interpolation(self.nodes, self.test_nodes))

    @cached_property
    def projection(self) -> np.ndarray:
        """(n, tests): samples at the test nodes to their L2 projection at the nodes."""
        nodes, weights = gauss(self.tests)
        moments = legendre_table(nodes, self.n).T * weights
        return self.cast(legendre_table(self.nodes, self.n) @ moments)

    @cached_property
    def to_values(self) -> np.ndarray:
        """Multiplies Legendre coefficients from the right, and gives values at the nodes."""
        return self.cast(legendre_table(self.nodes, self.n).T)

    @cached_property
    def to_coefficients(self) -> np.ndarray:
        """The inverse of `to_values`."""
        return self.cast(np.linalg.inv(legendre_table(self.nodes, self.n).T))

    @cached_property
    def to_points(self) -> np.ndarray:
        """(n, points): values at the nodes to values at the element's Gauss points."""
        return self.cast(interpolation(self.nodes, gauss(self.points)[0]).T)

    @cached_property
    def top_terms(self) -> np.ndarray:
        """Multiplies values at the nodes from the right, and keeps the two highest terms."""
        return self.to_coefficients[:, -2:] @ self.to_values[-2:]

    @cached_property
    def peaks(self) -> np.ndarray:
        return self.cast(peaks(self.n))

    @cached_property
    def left_edge(self) -> np.ndarray:
        """The Legendre polynomials at x = 0."""
        return self.cast(legendre_table(np.zeros(1), self.n)[0])

    @cached_property
    def integration(self) -> np.ndarray:
        """(tests, n): values at the nodes to their integral from 0 to each test node."""
        weights = self.test_nodes[:, None] * gauss(self.points)[1]
        return self.cast(np.einsum("pq,pqj->pj", weights, interpolation(self.nodes, self.triangle)))

    @cached_property
    def triangle(self) -> np.ndarray:
        """(tests, points): the places s = t (1 - ξ) of the inner integrals, for Gauss points ξ."""
        return self.test_nodes[:, None] * (1 - gauss(self.points)[0])


@dataclasses.dataclass(frozen=True)
class Method:
    """The scheme that gives the solution, and the one that audits it, if any.

    They march side by side. Their test nodes share one axis, so each function of the user's is
    sampled, and compiled, once for both.
    """

    schemes: tuple[Scheme, ...]
    indirect: bool
    graded: bool  # whether integrals may be cut into panels; if not, it is the paper's one rule
    singular: bool
    in_lanes: bool  # whether a chunk of members runs in the vector lanes of a CPU

    @property
    def main(self) -> Scheme:
        return self.schemes[0]

    @property
    def audited(self) -> bool:
        return len(self.schemes) > 1

    @property
    def auditor(self) -> Scheme:
        return self.schemes[1]

    @property
    def last(self) -> Scheme:
        """The scheme with the most terms."""
        return self.schemes[-1]

    def cast(self, table: np.ndarray) -> np.ndarray:
        return self.main.cast(table)

    @cached_property
    def test_nodes(self) -> np.ndarray:
        return self.cast(np.concatenate([scheme.test_nodes for scheme in self.schemes]))

    @cached_property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss rule of a panel. The past is stored as values at its points."""
        nodes, weights = gauss(self.main.points)
        return self.cast(nodes), self.cast(weights)

    @cached_property
    def top_terms(self) -> np.ndarray:
        """Multiplies values at a panel's points from the right, and keeps the two highest terms."""
        points = self.main.points
        return self.cast(highest_terms(points) @ legendre_table(gauss(points)[0], points)[:, -2:].T)

    @cached_property
    def triangle_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss rule of each test node's scheme, (tests, points), padded with zero weights."""
        most = max(scheme.points for scheme in self.schemes)

        def table(part: int, filler: float) -> np.ndarray:
            rows = [
                np.pad(gauss(x.points)[part], (0, most - x.points), constant_values=filler)
                for x in self.schemes
            ]
            return self.cast(np.repeat(rows, [x.tests for x in self.schemes], axis=0))

        return table(0, 0.5), table(1, 0.0)

    def each(self, samples: Any, axis: int = -1) -> list[Any]:
        """For each scheme, its part of samples on the shared axis. A constant has length one."""
        ends = np.cumsum([0, *(scheme.tests for scheme in self.schemes)]).tolist()

        def part(x: Any, number: int) -> Any:
            if x.shape[axis] == 1 or not self.audited:
                return x
            return jax.lax.slice_in_dim(x, ends[number], ends[number + 1], axis=axis % x.ndim)

        return [jax.tree.map(lambda x, i=i: part(x, i), samples) for i in range(len(self.schemes))]

    def with_auditor(self, damped: bool) -> "Method":
        """Add a scheme of higher degree that shares no inner node with the main one.

        Lobatto nodes see both ends of an element. The direct method cannot use the left end, where
        a constraint says nothing, and a singular history cannot be integrated up to it. Nor
        do they damp a stiff mode, which is what `damped` asks for.
        """
        main, both_ends = self.main, self.indirect and not (self.singular or damped)
        n = main.n + (1 if both_ends else 2)
        points = main.points if self.graded else max(main.points + 1, n)
        auditor = Scheme(
            n=n,
            family="lobatto" if both_ends else "radau",
            tests=n,
            points=points,
            dtype=main.dtype,
        )
        return dataclasses.replace(self, schemes=(main, auditor))
