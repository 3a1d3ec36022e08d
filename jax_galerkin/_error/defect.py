"""How far a solved element is from its equation, in the ways that both solves share.

The difference of the two solves shows none of this. Every check states what it finds as a `Defect`,
by the place where the error enters the equation. They add up to one, and `response` solves for it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._scan.closer_look import Sighting


class Defect(NamedTuple):
    """Each size is an array, or zero if no check has anything to say of it."""

    rounding: Any = 0  # (2, r, n): one rounding error in every equation, of random and steady sign
    in_y: Any = 0  # (r,): an error that goes straight into each component
    in_rows: Any = 0  # (r,): an error in each row of the equation, which a narrower element removes
    in_integrals: Any = 0  # (r,): one that only narrower panels remove
    in_blocks: Any = 0  # (r,): one that a kink in s leaves in every later integral over the past
    in_g: Any = 0  # (m,): the mean error in g, which every later integral inherits
    in_early_g: Any = 0  # (m,): the part of that mean which lies before the first node
    along_probe: Any = 0  # (r,): an error in the change of each row along the probe
    # What the march should know of the cause:
    jump_moves: Any = False  # whether a parameter that is being differentiated moves a jump
    switches: Any = False  # whether g jumps by a large share of its size
    sightings: tuple[Sighting, ...] = ()  # for each function that was looked at more closely

    def plus(self, other: "Defect") -> "Defect":
        return Defect(*(x + y for x, y in zip(self, other, strict=True)))._replace(
            jump_moves=jnp.logical_or(self.jump_moves, other.jump_moves),
            switches=jnp.logical_or(self.switches, other.switches),
        )
