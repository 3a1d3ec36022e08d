"""Why the march of a nonlinear equation cannot go on.

Newton's method fails alike where the solution blows up and where it reaches a branch point. The
last elements that were accepted tell the two apart.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.reductions import most
from .._equation.equation import Equation
from .._equation.status import CURABLE, Fault, Status, fault, first_fault
from .advance import Frontier

_SYMPTOMS = CURABLE | {Status.ROUGH_DATA, Status.SINGULAR_SYSTEM, Status.NONFINITE_KERNEL}
# A factor of eps**this, which is 1400 in float64 and 24 in float32, is more than a well-behaved
# solution is likely to show.
_EXTREME = -0.2


class Trend(NamedTuple):
    """How the solution and its Jacobian have developed over the accepted elements."""

    growth: Array  # age |y|' / |y| on the last element, where |y| is at its largest so far
    # How far the logarithm of the Jacobian's determinant is below its largest value so far, and
    # that value. They are None unless the equation is implicit.
    fall: Array | None
    highest: Array | None

    @staticmethod
    def none(equation: Equation) -> "Trend":
        zero = jnp.zeros((), equation.real)
        return (
            Trend(zero, None, None) if equation.local is None else Trend(zero, zero, zero - np.inf)
        )

    def add_element(self, width: Array, age: Array, values: Array, frontier: Frontier) -> "Trend":
        """`age` is the time since t0 or the last jump, after which any solution may be steep."""
        first, last = jnp.abs(values[:, 0]), jnp.abs(values[:, -1])
        rise = most(jnp.where((last >= frontier.largest_y) & (last > 0), 1 - first / last, 0))
        if self.highest is None or frontier.determinant is None:
            return Trend(rise * age / width, None, None)
        highest = jnp.maximum(self.highest, frontier.determinant.logarithm)
        return Trend(rise * age / width, highest - frontier.determinant.logarithm, highest)

    def blows_up(self, equation: Equation) -> Array:
        return (self.growth > equation.eps**_EXTREME) & ~self.turns_singular(equation)

    def turns_singular(self, equation: Equation) -> Array:
        limit = _EXTREME * float(np.log(equation.eps))
        return jnp.array(False) if self.fall is None else self.fall > limit


def diagnosed(equation: Equation, trend: Trend, failure: Fault, reached: Array) -> Fault:
    """The cause behind the fault that ended a march, which had `reached` this time."""
    symptom = failure.among(_SYMPTOMS)
    return first_fault(
        fault(Status.BLOW_UP, symptom & trend.blows_up(equation), reached),
        fault(Status.SINGULAR_JACOBIAN, symptom & trend.turns_singular(equation), reached),
        failure,
    )
