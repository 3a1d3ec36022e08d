"""The ranges of lag on which the kernel is smooth. `lag_survey` finds them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class LagPieces(NamedTuple):
    """On each piece, one polynomial matches the kernel. They overlap, so no kink hides at an end.

    Starts and widths are shares of the interval's length. Unused places start at infinity.
    """

    starts: Array
    widths: Array
    heaviest: Array  # a lag at which the kernel matters most
    missed: Array  # the relative error of the pieces that could not be made narrow enough
    jump_moves: Array  # whether a parameter that is being differentiated moves a jump

    def reach(self, lag: Array, length: Array) -> Array:
        """How far one panel may extend from this lag."""
        return length * jnp.max(
            jnp.where(self.starts <= lag / length, self.starts + self.widths, 0)
        )

    def room(self, low: Array, high: Array, length: Array) -> Array:
        """How wide a panel may be if it may start at any lag from `low` to `high`.

        It must be narrower than each piece, or stop short of it.
        """
        allowed = jnp.maximum(self.widths, self.starts - high / length)
        return length * jnp.min(
            jnp.where(self.starts + self.widths > low / length, allowed, jnp.inf)
        )
