"""Aiming the next trial at a jump, a kink or a pulse that may have made the last one fail."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored_together
from .._backend.loops import select
from .._element.discretisation import Discretisation
from .._element.element import Element, edge_margin
from .._equation.equation import Equation
from .._scan.breaks import Break, locate_break
from .._scan.closer_look import Sighting
from .stops import Jumps

# Trials are cut short at a suspected kink at most this many times in a row. The count restarts
# after an element of at least `_REAL_GAIN` times the planned width, which shows that the kink was
# the obstacle.
_MOST_KINK_TRIALS, _REAL_GAIN = 5, 0.01
# A feature between the points of a scan is blamed for a failure if it has this share of the size of
# its function. A fainter one may be a knot of a table, and narrower trials will tell.
_CLEAR_SIGHTING = 1e-3
# Distances from such a feature, in its own spans: to search for its edges, and to clear its tails.
_BRACKET, _CLEARANCE = 4, 16
_WIDEST_CLEARANCE = 0.05  # the usual narrowing soon reaches a feature that needs more of the trial


class Aim(NamedTuple):
    jumps: Jumps
    kink_end: Array  # the offset of a kink at which the next trial ends, or infinity
    kink_trials: Array  # how many trials in a row have ended at a kink

    @staticmethod
    def at_nothing(equation: Equation) -> "Aim":
        return Aim(Jumps.none(equation), jnp.array(np.inf, equation.real), jnp.int32(0))

    def after_success(self, element: Element, end: Array, planned_width: Array) -> "Aim":
        in_vain = (end == self.kink_end) & (element.width < _REAL_GAIN * planned_width)
        return Aim(self.jumps.reached(end), end + np.inf, jnp.where(in_vain, self.kink_trials, 0))

    def after_failure(
        self, equation: Equation, element: Element, found: Break, narrowest: Array, harmless: Array
    ) -> tuple["Aim", Array]:
        """The next aim, and whether it is a new one. A kink is `harmless` on a width this small."""
        start = element.start
        at_start = found.jump <= start + edge_margin(equation, start)
        is_new = jnp.where(at_start, ~element.declared.left, found.jump < self.jumps.ahead)
        ahead = jnp.where(at_start, start, jnp.minimum(found.jump, self.jumps.ahead))

        # A kink very near the start is stepped over, with an element so thin that its error does
        # not matter.
        distance = found.kink - start
        is_close = distance <= narrowest + harmless
        end = jnp.where(is_close, found.kink + jnp.maximum(2 * distance, narrowest), found.kink)
        is_new |= (end < start + element.width) & (self.kink_trials < _MOST_KINK_TRIALS)
        new = Aim(
            jumps=self.jumps._replace(ahead=ahead).reached(start),
            kink_end=end,
            kink_trials=jnp.where(is_close, _MOST_KINK_TRIALS, self.kink_trials + 1),
        )
        return select(is_new, new, self._replace(kink_end=start + np.inf)), is_new


def find_cause(
    system: Discretisation,
    element: Element,
    y: Array,
    sightings: tuple[Sighting, ...],
    wanted: Array,
) -> Break:
    """Where a trial's data break, along its own y. The search takes no turn unless `wanted`.

    Where they do not, the next trial stops short of a feature that the scans missed. The one after
    it just covers the feature, so that its nodes see it.
    """
    start, width = element.start, element.width
    if not sightings:
        return locate_break(system, element, y, (start, start + width), wanted)
    best = functools.reduce(lambda a, b: select(a.contrast >= b.contrast, a, b), sightings)
    seen, reach = best.contrast > _CLEAR_SIGHTING, _CLEARANCE * best.span
    low, high = (jnp.clip(best.place + x * _BRACKET * best.span, 0, 1) for x in (-1, 1))
    bounds = start + width * jnp.where(seen, low, 0), start + width * jnp.where(seen, high, 1)
    cut = jnp.where(best.place > 2 * reach, best.place - reach, best.place + reach)
    cut = jnp.where(seen & (reach < _WIDEST_CLEARANCE), start + width * cut, np.inf)
    bounds, cut = stored_together((bounds, cut), system.equation.real)
    jump, kink = locate_break(system, element, y, bounds, wanted)
    return Break(jump, jnp.where(jnp.isfinite(jump) | jnp.isfinite(kink), kink, cut))
