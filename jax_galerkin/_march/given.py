"""The `Controller` of a mesh that is given. One element is the shortest such mesh."""

from typing import Any, NamedTuple

from jax import Array

from .._backend.fusion import pack
from .._backend.loops import Count, read, repeat, select
from .._element.discretisation import Discretisation
from .._element.element import element_on
from .._element.mesh import Mesh
from .._equation.status import Fault, first_fault, no_fault
from .._history import toeplitz
from .._history.panels import integrate_element
from .._history.past import Past, no_past
from .._step.equations import Equations
from .advance import Alike, Proposal, Step
from .march import Buffers, Ending, Judgement, Reporter, State, Turn
from .stops import Stops


class Given(NamedTuple):
    """Its own state is the first fault."""

    system: Discretisation
    mesh: Mesh
    stops: Stops
    report: Reporter | None
    alike: Alike | None  # if `toeplitz` keeps the history

    @staticmethod
    def of(
        system: Discretisation, mesh: Mesh, equal: bool, stops: Stops, report: Reporter | None
    ) -> "Given":
        """`equal` promises that the elements are of one width."""
        alike = None
        if equal and toeplitz.applies(system, len(mesh.edges) - 1):
            first, jacobian = element_on(system, mesh.edges, 0), None
            own_integrals = integrate_element(system, first)
            if system.equation.linear and not callable(system.equation.A):
                equations = Equations.of(system, first, own_integrals, no_past(system))
                jacobian = equations.linearised(None).jacobian
            alike = Alike(own_integrals, jacobian)
        return Given(system, mesh, stops, report, alike)

    def first(self) -> tuple[Fault, Array]:
        return no_fault(self.system.equation.t0), self.mesh.edges

    def loop(self, turn: Turn, state: State, buffers: Buffers) -> tuple[State, Buffers]:
        real, edges = self.system.equation.real, self.mesh.edges
        packed, unpack = pack(state, real)

        def packed_turn(index: Count, active: Array | bool, carry: tuple) -> tuple:
            new, buffers = turn(index, active, unpack(carry[0]), carry[1])
            return select(active, pack(new, real)[0], carry[0]), buffers

        def with_fft(index: Array, past: Past, carry: tuple) -> tuple:
            history: Any = toeplitz.Handed(past)
            new, (history, values) = packed_turn(
                index, True, (carry[0], Buffers(history, carry[1]))
            )
            return history.pushed, (new, values)

        if self.alike is None:
            count = 1 if len(edges) == 2 else self.mesh.elements
            packed, buffers = repeat(count, packed_turn, (packed, buffers))
            return unpack(packed), buffers
        packed, values = toeplitz.march(
            self.system, edges, with_fft, (packed, buffers.coefficients)
        )
        return unpack(packed), buffers._replace(coefficients=values)

    def propose(self, state: State, index: Count) -> Proposal:
        element = element_on(self.system, self.mesh.edges, index)
        return Proposal(index, element, self.stops.around(element.start), alike=self.alike)

    def judge(self, state: State, proposal: Proposal, step: Step) -> Judgement:
        if self.report is not None:
            edges = self.mesh.edges
            self.report(proposal.number, read(edges, proposal.number + 1) / edges[-1])
        return Judgement(first_fault(state.control, step.fault))

    def ending(self, state: State) -> Ending:
        return Ending(self.mesh.elements, state.control, no_fault(self.system.equation.t0))
