"""The times at which a march must end an element: its anchors, and the jumps that it locates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._element.mesh import repeated_delays, resolution
from .._equation.equation import Equation

# A jump recurs after each delay. The echoes of this many of the latest jumps are followed.
_REMEMBERED = 8


class Jumps(NamedTuple):
    """Offsets of the jumps that were located, or infinity."""

    ahead: Array  # ()
    behind: Array  # the latest first

    @property
    def any(self) -> Array:
        return jnp.isfinite(self.behind[0])

    def reached(self, offset: Array) -> "Jumps":
        """The jumps once the march has reached this offset."""
        passed = self.ahead <= offset
        behind = jnp.where(passed, jnp.append(offset, self.behind[:-1]), self.behind)
        return Jumps(jnp.where(passed, np.inf, self.ahead), behind)


def no_jumps(equation: Equation) -> Jumps:
    behind = jnp.full(_REMEMBERED if equation.has_delays else 1, np.inf, equation.real)
    return Jumps(behind[0], behind)


def echo_delays(equation: Equation) -> Array | None:
    """The delays, and their sums, after which a jump recurs."""
    return repeated_delays(equation, _REMEMBERED) if equation.has_delays else None


def next_stop(
    equation: Equation, anchors: Array, jumps: Jumps, delays: Array | None, start: Array
) -> Array:
    """The next offset at which an element must end. `delays` come from `echo_delays`."""
    stop = jnp.minimum(jnp.min(jnp.where(anchors > start, anchors, equation.length)), jumps.ahead)
    if delays is None:
        return stop
    echoes = jumps.behind[:, None] + delays
    apart = jnp.minimum(echoes - start, stop - echoes) > resolution(equation, stop)
    return jnp.min(jnp.where(apart, echoes, stop))
