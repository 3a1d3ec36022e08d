"""The times at which a march must end an element: its anchors, and the jumps that it locates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.reductions import Largest, reduced
from .._element.mesh import Between, repeated_delays, resolution
from .._equation.equation import Equation

# A jump recurs after each delay. The echoes of this many of the latest jumps are followed.
_REMEMBERED = 8


class Jumps(NamedTuple):
    """Offsets of the jumps that were located, or infinity."""

    ahead: Array  # ()
    behind: Array  # the latest first

    @staticmethod
    def none(equation: Equation) -> "Jumps":
        behind = jnp.full(_REMEMBERED if equation.has_delays else 1, np.inf, equation.real)
        return Jumps(behind[0], behind)

    @property
    def any(self) -> Array:
        return jnp.isfinite(self.behind[0])

    def reached(self, offset: Array) -> "Jumps":
        """The jumps once the march has reached this offset."""
        passed = self.ahead <= offset
        behind = jnp.where(passed, jnp.append(offset, self.behind[:-1]), self.behind)
        return Jumps(jnp.where(passed, np.inf, self.ahead), behind)


class Stops(NamedTuple):
    equation: Equation
    anchors: Array  # in order. The last is the end of the interval.

    def around(self, start: Array, jumps: Jumps | None = None) -> Between:
        """The stops on either side of an offset that the march has reached."""
        equation, passed = self.equation, self.anchors <= start
        last, less_next = reduced(
            Largest(jnp.where(passed, self.anchors, 0)),
            Largest(-jnp.where(passed, equation.length, self.anchors)),
        )
        if jumps is None:
            return Between(last, -less_next)
        last = jnp.maximum(last, jnp.where(jumps.any, jumps.behind[0], 0))
        stop = jnp.minimum(-less_next, jumps.ahead)
        if not equation.has_delays:
            return Between(last, stop)
        echoes = (jumps.behind[:, None] + repeated_delays(equation, _REMEMBERED)).ravel()
        apart = jnp.minimum(echoes - start, stop - echoes) > resolution(equation, stop)
        last, less_next = reduced(
            Largest(jnp.where((last < echoes) & (echoes <= start), echoes, last)),
            Largest(-jnp.where(apart, echoes, stop)),
        )
        return Between(last, -less_next)
