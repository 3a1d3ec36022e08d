"""What a solve depends on: the options that shape its program, and the values that feed it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._backend.tracing import Closure
from .._equation.equation import Equation
from .._galerkin.scheme import Family, Method, Scheme
from .limits import check_size

# At the default tolerances, higher degrees cost more on each element than they save in elements.
DEFAULT_N = {np.dtype(np.float64): 16, np.dtype(np.float32): 10}
# A panel has more points than y has terms, so that the kernel is resolved beyond the solution.
EXTRA_POINTS = 4
_FEWEST_POINTS = {np.dtype(np.float64): 16, np.dtype(np.float32): 12}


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
    trial: bool = False  # whether a member that fails on this mesh will be solved again on another
    in_lanes: bool = False  # whether a chunk of members runs in the vector lanes of a CPU
    own_stops: bool = False  # whether those members differ in their interval, breakpoints or delays
    loose_n: int | None = None  # a lower default for n, where the tolerance is loose
    automatic_room: bool = False  # whether the user left `max_elements` to us
    local_control: bool = False  # whether the tolerance is for the error that each element adds

    @property
    def chooses_elements(self) -> bool:
        return self.adaptive and not self.trial

    def discretisation(self, equation: Equation) -> Method:
        singular, real = equation.singular, equation.real
        if singular and self.method == "indirect" and equation.index > 0:
            raise ValueError(
                "`method='indirect'` differentiates the kernel, which a WeaklySingular kernel does "
                "not allow. Leave `method` out, or pass 'direct'."
            )
        indirect = self.method != "direct" and not (singular and equation.index > 0)
        n = self.n or self.loose_n or DEFAULT_N[real]
        if self.quadrature is not None and self.quadrature < n:
            raise ValueError(
                f"`quadrature` is {self.quadrature}, too few points to tell {n} polynomials apart. "
                f"Pass at least n = {n}, or leave it out."
            )
        graded = singular or self.marches(equation)
        points = self.quadrature or n
        if graded:
            points = max(self.quadrature or max(n + EXTRA_POINTS, _FEWEST_POINTS[real]), n + 2)
        family = self._family(equation, indirect, n)
        tests = self.quadrature if family == "gauss" and self.quadrature and equation.linear else n
        check_size(equation, n, tests, points, self.capacity())
        main = Scheme(n=n, family=family, tests=tests, points=points, dtype=real)
        method = Method(
            schemes=(main,),
            indirect=indirect,
            graded=graded,
            singular=singular,
            in_lanes=self.in_lanes,
        )
        return method.with_auditor(equation.stiff) if self.estimate else method

    def marches(self, equation: Equation) -> bool:
        """Whether there may be more than one element."""
        return not self.one_element or equation.has_delays

    def _family(self, equation: Equation, indirect: bool, n: int) -> Family:
        if not self.marches(equation):
            return "gauss"
        # On Gauss nodes the direct method loses an order from element to element at even n, and a
        # stiff fractional equation is not damped.
        if not indirect or (equation.singular and (self.adaptive or not equation.linear)):
            return "radau"
        if equation.stiff and (self.adaptive or not equation.large):
            return "radau"
        # A chosen element may be so much wider than the kernel's memory that only a node on its
        # left edge still feels the past.
        return "lobatto" if self.adaptive and n > 2 else "gauss"

    def capacity(self) -> int:
        return self.max_elements if self.adaptive else self.elements


class Inputs(NamedTuple):
    """The options that are values, which never recompile."""

    edges: Any
    breakpoints: Any
    rtol: Any
    atol: Any
    # Zero if the user gave no `atol`. It is a value, so that giving one compiles nothing.
    has_atol: Any
    ts: Any
    throw: Any  # zero if a failed solve keeps the values that it found
    # In float32, the times as they were given, less their rounded values.
    t0_remainder: Any = None
    ts_remainder: Any = None

    def cast(self, equation: Equation) -> "Inputs":
        components = equation.user_size // (1 + equation.paired)
        if self.atol is not None and np.shape(self.atol) not in ((), (components,)):
            raise ValueError(
                f"`atol` has shape {np.shape(self.atol)}. Give one number, or one for each of the "
                f"{components} components."
            )
        return Inputs(*(x if x is None else jnp.asarray(x, equation.real) for x in self))


class Parameters(NamedTuple):
    """Every array that a solve depends on."""

    inputs: Inputs
    model: Closure  # it gives the equation

    def equation(self) -> Equation:
        return self.model()
