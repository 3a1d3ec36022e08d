"""The equations R(θ, x) = 0 that a solution satisfies, where x is y and g at all nodes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.deferred import Context, with_rule
from .._backend.loops import Count, read, repeat, write_if
from .._backend.walks import stack_rows
from .._element.discretisation import Discretisation, Probe
from .._element.element import element_on
from .._element.lag_pieces import LagPieces
from .._element.mesh import Mesh, anchors, follow_anchors
from .._element.pointwise import residual_at
from .._galerkin.assembly import tested
from .._history.history import History
from .._history.memory import Memory, empty_memory, recall, remember
from .._history.panels import integrate_element
from .._march.pipeline import DerivativeSetting, Result, discretise, given_mesh, with_pieces
from .._plan.plan import Parameters, Plan
from .._step.equations import integrate

Values = tuple[Array, Array]  # of y, (capacity, r, n), and of g, (capacity, m, n)


class LinearisationPoint(NamedTuple):
    """The solution about which the equations are linearised."""

    parameters: Parameters
    values: Values
    memory: Memory
    element_count: Array  # how many elements are in use
    pieces: LagPieces | None
    setting: DerivativeSetting

    @property
    def elements(self) -> Count:
        return 1 if self.memory.is_single else self.element_count

    def differentiable_edges(self) -> Array:
        stops = anchors(self.parameters.equation(), self.parameters.inputs.breakpoints)
        return follow_anchors(self.memory.edges, stops)

    def system(self, plan: Plan, reversible: bool = False) -> Discretisation:
        system = _discretised(self.parameters, plan, self.setting, None)
        return system._replace(scans=False, pieces=self.pieces, reversible=reversible)


def point_of(
    parameters: Parameters, plan: Plan, result: Result, probe: Probe | None
) -> LinearisationPoint:
    still, setting = lax.stop_gradient(parameters), result.setting
    system = with_pieces(_discretised(still, plan, setting, probe), plan, setting.used_rows)
    equation = system.equation
    # A given mesh is made again, so that the members of a batch share it.
    chosen = Mesh(lax.stop_gradient(result.edges), result.elements)
    edges, count = chosen if plan.adaptive else given_mesh(equation, plan, still.inputs)[0]
    stops = anchors(equation, still.inputs.breakpoints)

    y = jnp.swapaxes(result.coefficients, 1, 2) @ system.method.main.to_values
    memory = empty_memory(system, edges, judged=len(stops) > 1)
    point = LinearisationPoint(
        parameters=parameters,
        values=(y, y),
        memory=memory,
        element_count=jnp.int32(count),
        pieces=system.pieces,
        setting=setting,
    )
    g = y if equation.linear else _integrands(plan, point)
    # A block keeps its projection only if it stretches evenly when anchors move. So no block may
    # have an anchor inside it.
    memory = _fill_blocks(system, point, lax.stop_gradient(g), stops)
    return point._replace(values=(y, g), memory=memory)


def residual(plan: Plan, reversible: bool, point: LinearisationPoint, values: Values) -> Values:
    """R at the `values` of the point.

    They are a separate argument so that they can be differentiated.
    """
    system, edges, (y, g) = point.system(plan, reversible), point.differentiable_edges(), values
    memory = point.memory._replace(edges=edges, blocks=_blocks(plan, point, g))
    scheme = system.method.main

    def row(index: Count) -> Values:
        element, own_y, own_g = element_on(system, edges, index), read(y, index), read(g, index)
        integrals = integrate(system, integrate_element(system, element)[0], own_g)
        integrals += History(memory).past(system, element, index).values[0][:, :, 0]
        at_tests = own_y if scheme.collocates else own_y @ scheme.at_tests.T
        of_y = tested(scheme, residual_at(system, element.t, at_tests, integrals))
        return of_y, own_g - system.equation.sample_integrand(element.t, own_y)

    return stack_rows(row, point.elements, len(y))


def _discretised(
    parameters: Parameters, plan: Plan, setting: DerivativeSetting, probe: Probe | None
) -> Discretisation:
    system = discretise(parameters.equation(), plan, setting.scales, setting.used_rows, probe)
    widest = lax.stop_gradient(system.widest_panel) if system.shared_mesh else setting.widest_panel
    return system._replace(accuracy=setting.accuracy, widest_panel=widest)


def _integrands(plan: Plan, point: LinearisationPoint) -> Array:
    system, edges, y = point.system(plan), point.differentiable_edges(), point.values[0]

    def row(index: Count) -> Array:
        t = element_on(system, edges, index).t
        return system.equation.sample_integrand(t, read(y, index))

    return stack_rows(row, point.elements, len(y))


def _blocks(plan: Plan, point: LinearisationPoint, g: Array) -> Array:
    """The blocks of the point's memory, as a linear function of g."""
    if len(g) == 1:
        return point.memory.blocks
    leaves, structure = jax.tree.flatten(lax.stop_gradient(point))

    def forward(_: Context, fixed: list[Array], changes: list[Array]) -> list[Array]:
        point = jax.tree.unflatten(structure, fixed[1:-1])
        return [_fill_blocks(point.system(plan), point, changes[0], None).blocks]

    def transposed(_: Context, fixed: list[Array], weights: list[Array]) -> list[Array]:
        return [
            _fill_blocks_transposed(plan, jax.tree.unflatten(structure, fixed[1:-1]), weights[0])
        ]

    return with_rule(point.memory.blocks, [g, *leaves], lambda _: (forward, transposed))


def _fill_blocks(
    system: Discretisation, point: LinearisationPoint, g: Array, barriers: Array | None
) -> Memory:
    """Build all blocks from the values of g.

    With `barriers`, also judge which blocks are smooth.
    """

    def store(index: Count, active: Array | bool, memory: Memory) -> Memory:
        values = read(g, index)[None] @ system.method.main.to_points
        return remember(
            system,
            memory,
            index=index,
            values=values,
            kept=active,
            judge=barriers is not None,
            barriers=barriers,
        )

    return repeat(point.elements, store, point.memory.cleared())


def _fill_blocks_transposed(plan: Plan, point: LinearisationPoint, blocks: Array) -> Array:
    """The transpose of `_fill_blocks`."""
    system = point.system(plan)

    def retreat(turn: Array, active: Array, state: tuple[Memory, Array]) -> Any:
        index = jnp.maximum(point.elements - 1 - turn, 0)
        memory, share = recall(system, state[0], index, active)
        return memory, write_if(active, state[1], index, share[0] @ system.method.main.to_points.T)

    start = point.memory._replace(blocks=blocks), jnp.zeros_like(point.values[1])
    return repeat(point.elements, retreat, start)[1]
