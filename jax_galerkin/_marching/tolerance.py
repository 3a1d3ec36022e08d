"""What error each component is allowed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


def default_rtol(eps: float) -> float:
    return 1e-8 if eps < 1e-10 else 1e-4


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array | None  # (r,)

    def allowed(self, scale: Array, noise: Array) -> Array:
        """atol + rtol max|y|, given each component's size and the rounding in one element."""
        atol = default_atol(self.rtol, scale, noise) if self.atol is None else self.atol
        return atol + self.rtol * scale

    def relative(self, scale: Array) -> Array:
        """The tolerance of the most demanding component, as a share of its size."""
        if self.atol is None:
            return self.rtol
        shares = jnp.where(scale > 0, self.atol / jnp.where(scale > 0, scale, 1), jnp.inf)
        return self.rtol + jnp.where(jnp.any(scale > 0), jnp.min(shares), 0)


def default_atol(rtol: Array | float, scale: Array, noise: Array) -> Array:
    """Zero, except for a component that is far smaller than the terms that cancel to give it.

    Such a component, a zero one above all, is held to a few hundred roundings of those terms.
    This has the component's own units, and says nothing of errors that grow along the way.
    """
    digits = jnp.where(noise > 0, scale / jnp.where(noise > 0, noise, 1), 0)
    best = jnp.max(digits)
    return jnp.where(digits < 1e-3 * best, noise * jnp.minimum(1000, rtol * best), 0)


def ratio(error: Array, allowed: Array) -> Array:
    """error / allowed, where no error is always allowed and NaN never is."""
    quotient = jnp.where(error == 0, 0, error / allowed)
    return jnp.where(jnp.isnan(quotient), jnp.inf, quotient)
