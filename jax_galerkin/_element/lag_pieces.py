"""The ranges of lag on which the kernel is smooth. `lag_survey` finds them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A look-up narrows its search twice by this factor, and then reads this many pieces. XLA compiles a
# reduction of up to this length into one small kernel.
_SPAN = 32
CAPACITY = 2 * _SPAN * _SPAN  # a jump takes about 60 pieces, and a kink 30
PLACES = CAPACITY + _SPAN


class LagPieces(NamedTuple):
    """On each piece, one polynomial matches the kernel. They overlap, so no kink hides at an end.

    Starts and widths are shares of the interval's length. Unused places start at infinity.
    """

    starts: Array
    widths: Array
    heaviest: Array  # a lag at which the kernel matters most
    missed: Array  # the relative error of the pieces that could not be made narrow enough
    jump_moves: Array  # whether a parameter that is being differentiated moves a jump

    def panel_end(self, lag: Array, length: Array) -> Array:
        """How far one panel may extend from this lag."""
        starts, widths = self._around(lag / length)
        return length * jnp.max(jnp.where(starts <= lag / length, starts + widths, 0))

    def widest_panel(self, low: Array, high: Array, length: Array, gain: float = 1) -> Array:
        """How wide a panel may be if it may start at any lag from `low` to `high`.

        For each piece, the panel must either be narrower than `gain` times that piece or end before
        it. It must also end before the pieces that lie beyond those read.
        """
        starts, widths = self._around(low / length)
        allowed = jnp.maximum(
            jnp.where(np.arange(_SPAN) < _SPAN - 1, gain * widths, 0), starts - high / length
        )
        return length * jnp.min(jnp.where(starts + widths > low / length, allowed, jnp.inf))

    def _around(self, share: Array) -> tuple[Array, Array]:
        """The pieces from just before this share of the length on."""
        place = jnp.int32(0)
        for stride in (2 * _SPAN, 2):
            marks = _slice(self.starts, place, stride * _SPAN)[::stride]
            place += stride * jnp.maximum(jnp.sum(marks <= share, dtype=jnp.int32) - 1, 0)
        place = jnp.maximum(place - 1, 0)
        return _slice(self.starts, place, _SPAN), _slice(self.widths, place, _SPAN)


def _slice(array: Array, start: Array, length: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, length, allow_negative_indices=False)
