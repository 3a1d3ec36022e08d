"""What error each component is allowed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.reductions import any_of, least, most
from .._equation.equation import Equation
from .._equation.status import Fault, Status, fault
from .plan import Inputs

# A component has cancelled to almost nothing if its ratio of size to rounding is below this share
# of the best component's. Its error may then be up to `_MOST_ROUNDINGS` roundings of its terms.
_CANCELLED, _MOST_ROUNDINGS = 1e-3, 1000


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array  # (r,)
    has_atol: Array

    def allowed(self, scale: Array, noise: Array) -> Array:
        """atol + rtol max|y|, given each component's size and the rounding in one element."""
        atol = jnp.where(self.has_atol, self.atol, default_atol(self.rtol, scale, noise))
        return atol + self.rtol * scale

    def relative(self, scale: Array) -> Array:
        """The tolerance of the most demanding component, as a share of its size."""
        shares = jnp.where(scale > 0, self.atol / jnp.where(scale > 0, scale, 1), jnp.inf)
        return self.rtol + jnp.where(self.has_atol & any_of(scale > 0), least(shares), 0)


def read_tolerance(equation: Equation, inputs: Inputs) -> tuple[Tolerance, Fault]:
    sound, parts = (inputs.rtol >= 0) & jnp.all(inputs.atol >= 0), 1 + equation.paired
    atol = jnp.repeat(jnp.broadcast_to(inputs.atol, equation.user_size // parts), parts)
    atol = jnp.pad(atol, (0, equation.size - equation.user_size), constant_values=jnp.inf)
    tolerance = Tolerance(inputs.rtol, atol, inputs.has_atol != 0)
    return tolerance, fault(Status.BAD_TOLERANCE, ~sound, equation.t0)


def default_atol(rtol: Array | float, scale: Array, noise: Array) -> Array:
    """Zero, except for a component that is far smaller than the terms that cancel to give it.

    Such a component, a zero one above all, is held to a few hundred roundings of those terms.
    This has the component's own units, and says nothing of errors that grow along the way.
    """
    if len(scale) == 1:
        return jnp.zeros_like(scale)
    digits = jnp.where(noise > 0, scale / jnp.where(noise > 0, noise, 1), 0)
    best = most(digits)
    return jnp.where(
        digits < _CANCELLED * best, noise * jnp.minimum(_MOST_ROUNDINGS, rtol * best), 0
    )


def ratio(error: Array, allowed: Array) -> Array:
    """error / allowed. It is zero if the error is zero, and infinite in place of NaN."""
    quotient = jnp.where(error == 0, 0, error / allowed)
    return jnp.where(jnp.isnan(quotient), jnp.inf, quotient)
