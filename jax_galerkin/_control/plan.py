"""The options of a solve: those that shape the program, and those that feed it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._equation.equation import Equation
from .._galerkin.scheme import Family, Scheme

LIMIT_ELEMENT_ENTRIES = 2**28  # of one element's matrix, or of its samples of the kernel
LIMIT_COEFFICIENTS = 2**27


class Plan(NamedTuple):
    """The options that shape the compiled program."""

    method: str | None
    n: int | None
    quadrature: int | None
    elements: int  # of a fixed mesh, before breakpoints
    max_elements: int
    adaptive: bool
    one_element: bool
    has_tolerance: bool
    estimate: bool
    throw: bool
    wide: bool = False

    def scheme(self, equation: Equation) -> Scheme:
        singular = equation.alpha is not None
        if singular and self.method == "indirect" and equation.index > 0:
            raise ValueError(
                "`method='indirect'` differentiates the kernel, which a WeaklySingular kernel does "
                "not allow. Leave `method` out, or pass 'direct'."
            )
        indirect = self.method != "direct" and not (singular and equation.index > 0)
        n = self.n or (16 if equation.eps < 1e-10 else 10)
        graded = singular or not self.one_element
        points = self.quadrature or (max(n, 12) if graded else n)
        if points < n:
            raise ValueError(
                f"`quadrature` is {points}, too few points to tell {n} polynomials apart. "
                f"Pass at least n = {n}, or leave it out."
            )
        family = self._family(indirect, singular, n)
        tests = points if family == "gauss" and self.quadrature is not None else n
        self._check_size(equation.size, n, tests * points)
        return Scheme(
            n, family, tests, points, indirect, graded, singular, equation.real, self.wide
        )

    def _family(self, indirect: bool, singular: bool, n: int) -> Family:
        # On Gauss nodes the direct method loses an order from element to element at even n.
        if not (indirect or self.one_element):
            return "radau"
        # A chosen element may be so much wider than the kernel's memory that only a node on its
        # left edge still feels the past.
        return "lobatto" if self.adaptive and not singular and n > 2 else "gauss"

    def capacity(self) -> int:
        return self.max_elements if self.adaptive else self.elements

    def _check_size(self, r: int, n: int, samples: int) -> None:
        if r * r * samples > LIMIT_ELEMENT_ENTRIES:
            raise ValueError(
                f"The problem is too large: with {r} equations and n = {n}, one element needs "
                f"{r * r * samples:.1e} numbers, and the limit is {LIMIT_ELEMENT_ENTRIES:.1e}. "
                "Lower `n` or `quadrature`, and use more elements."
            )
        if self.capacity() * r * max(n, r) > LIMIT_COEFFICIENTS:
            raise ValueError(
                f"The problem is too large: {self.capacity()} elements of {r} equations with "
                f"n = {n} pass the limit of {LIMIT_COEFFICIENTS:.1e} stored numbers. "
                "Lower `mesh`, `max_elements` or `n`."
            )


class Inputs(NamedTuple):
    """The options that are values, which never recompile."""

    edges: Any
    breakpoints: Any
    rtol: Any
    atol: Any

    def cast(self, equation: Equation) -> "Inputs":
        if self.atol is not None and np.shape(self.atol) not in ((), (equation.shown,)):
            raise ValueError(
                f"`atol` has shape {np.shape(self.atol)}. Give one number, or one for each of the "
                f"{equation.shown} components."
            )
        return Inputs(*(x if x is None else jnp.asarray(x, equation.real) for x in self))
