"""All that a march keeps of the elements behind it.

Each term of the kernel has the cheapest way to its past that suits it. A constant one has
`running_sums`, or `windows` if it ends at some lag. A delay has `lookups`. Any other is left to the
`sweep` over blocks of elements.
"""

from typing import NamedTuple

from jax import Array

from .._backend.loops import Count, select, write_if
from .._element.discretisation import Discretisation
from .._element.element import Element
from . import lookups
from .memory import Memory, empty_memory, remember
from .past import Past, no_past
from .running_sums import RunningSums, no_sums
from .sweep import spread_over_blocks, with_swept
from .windows import with_window


class History(NamedTuple):
    memory: Memory
    sums: RunningSums | None = None

    @staticmethod
    def empty(system: Discretisation, edges: Array) -> "History":
        return History(empty_memory(system, edges), no_sums(system))

    def past(self, system: Discretisation, element: Element, index: Count) -> Past:
        """The integrals over all elements before this one, whose number is `index`."""
        past, memory = no_past(system), self.memory
        if not memory.is_single:
            if system.swept:
                past = with_swept(system, element, index, memory, past)
            for number in system.windowed:
                past = with_window(system, element, index, memory, number, past)
            if system.equation.lookups is not None:
                past = lookups.with_looked_up(system, element, index, memory, past)
        return past if self.sums is None else self.sums.added_to(system, past)

    def with_edge(self, place: Count, edge: Array, kept: Array | bool) -> "History":
        edges = write_if(kept, self.memory.edges, place, edge)
        return self._replace(memory=self.memory._replace(edges=edges))

    def push(
        self,
        system: Discretisation,
        element: Element,
        index: Count,
        values: Array,
        kept: Array | bool,
    ) -> "History":
        """With the element's `Columns`. One that is not `kept` leaves no trace in a later past."""
        sums = self.sums and select(
            kept, self.sums.with_element(system, element, values), self.sums
        )
        return History(remember(system, self.memory, index, values, kept), sums)


def spread_over_past(
    system: Discretisation, element: Element, index: Count, memory: Memory, cotangent: Array
) -> Memory:
    """The transpose of `History.past`, for one column and without running sums."""
    if memory.is_single:
        return memory
    if system.equation.lookups is not None:
        memory = lookups.spread_values(system, element, index, memory, cotangent[0, :, 0])
    return spread_over_blocks(system, element, index, memory, cotangent)
