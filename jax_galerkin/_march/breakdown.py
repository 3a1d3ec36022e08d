"""Why the march of a nonlinear equation cannot go on.

Newton's method fails alike where the solution blows up and where it reaches a branch point. The
last elements that were accepted tell the two apart.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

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
    largest_determinant: Array  # the logarithm of the largest |determinant| of the Jacobian so far
    last_determinant: Array  # the same for the last element

    def blows_up(self, equation: Equation) -> Array:
        return (self.growth > equation.eps**_EXTREME) & ~self.turns_singular(equation)

    def turns_singular(self, equation: Equation) -> Array:
        fall = self.largest_determinant - self.last_determinant
        return fall > _EXTREME * float(np.log(equation.eps))


def no_trend(equation: Equation) -> Trend:
    zero = jnp.zeros((), equation.real)
    return Trend(zero, zero - np.inf, zero)


def updated_trend(
    trend: Trend, width: Array, age: Array, values: Array, frontier: Frontier
) -> Trend:
    """The trend after one more accepted element.

    Its `age` is the time since t0 or the last jump, after which any solution may be steep.
    """
    first, last = jnp.abs(values[:, 0]), jnp.abs(values[:, -1])
    rise = jnp.where((last >= frontier.largest_y) & (last > 0), 1 - first / last, 0).max()
    largest = jnp.maximum(trend.largest_determinant, frontier.log_determinant)
    return Trend(rise * age / width, largest, frontier.log_determinant)


def diagnosed(equation: Equation, trend: Trend, failure: Fault, reached: Array) -> Fault:
    """The cause behind the fault that ended a march, which had `reached` this time."""
    symptom = failure.among(_SYMPTOMS)
    return first_fault(
        fault(Status.BLOW_UP, symptom & trend.blows_up(equation), reached),
        fault(Status.SINGULAR_JACOBIAN, symptom & trend.turns_singular(equation), reached),
        failure,
    )
