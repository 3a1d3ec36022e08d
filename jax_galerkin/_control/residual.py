"""The equations R(θ, x) = 0 that a solution satisfies, where x is y and g at all nodes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.deferred import Context, with_rule
from .._backend.loops import Count, read, repeat, write_if
from .._backend.walks import stack_rows
from .._galerkin.assembly import tested
from .._marching.element import Discretisation, element_on
from .._marching.history import past_integrals
from .._marching.lag_pieces import LagPieces
from .._marching.memory import Memory, empty_memory, recall, remember
from .._marching.mesh import Mesh, anchors, follow_anchors
from .._marching.panels import own_integrals
from .._marching.pointwise import residual_at
from .._marching.step import integrate
from .pipeline import Found, Setting, discretise, given_mesh, with_pieces
from .plan import Parameters, Plan

Values = tuple[Array, Array]  # of y, (capacity, r, n), and of g, (capacity, m, n)


class Point(NamedTuple):
    """The solution about which the equations are linearised."""

    parameters: Parameters
    values: Values
    memory: Memory
    used: Array  # elements
    pieces: LagPieces | None
    setting: Setting

    @property
    def elements(self) -> Count:
        return 1 if len(self.memory.edges) == 2 else self.used

    def moving_edges(self) -> Array:
        stops = anchors(self.parameters.equation(), self.parameters.inputs.breakpoints)
        return follow_anchors(self.memory.edges, stops)

    def system(self, plan: Plan, reversible: bool = False) -> Discretisation:
        system = _discretised(self.parameters, plan, self.setting, ())
        return system._replace(scans=False, pieces=self.pieces, reversible=reversible)


def point_of(parameters: Parameters, plan: Plan, found: Found, moving: tuple[int, ...]) -> Point:
    still, setting = lax.stop_gradient(parameters), found.setting
    system = with_pieces(_discretised(still, plan, setting, moving), plan, setting.used)
    equation = system.equation
    # A given mesh is made again, so that the members of a batch share it.
    chosen = Mesh(lax.stop_gradient(found.edges), found.elements)
    edges, count = chosen if plan.adaptive else given_mesh(equation, plan, still.inputs)[0]
    stops = anchors(equation, still.inputs.breakpoints)

    y = jnp.swapaxes(found.coefficients, 1, 2) @ system.method.main.to_values
    memory = empty_memory(system, edges, 1, judged=len(stops) > 1)
    point = Point(parameters, (y, y), memory, jnp.int32(count), system.pieces, setting)
    g = y if equation.linear else _integrands(plan, point)
    # When anchors move, a block stretches as a whole, and so keeps its projection, only if it has
    # none inside it.
    memory = _filled(system, point, lax.stop_gradient(g), stops)
    return point._replace(values=(y, g), memory=memory)


def residual(plan: Plan, reversible: bool, point: Point, values: Values) -> Values:
    """`values` are those of the point. They stand apart so that they can have a derivative."""
    system, edges, (y, g) = point.system(plan, reversible), point.moving_edges(), values
    memory = point.memory._replace(edges=edges, blocks=_blocks(plan, point, g))
    scheme = system.method.main

    def row(index: Count) -> Values:
        element, own_y, own_g = element_on(system, edges, index), read(y, index), read(g, index)
        integrals = integrate(system, own_integrals(system, element)[0], own_g)
        integrals += past_integrals(system, element, index, memory).values[0][:, :, 0]
        at_tests = own_y if scheme.collocates else own_y @ scheme.at_tests.T
        of_y = tested(scheme, residual_at(system, element.t, at_tests, integrals))
        return of_y, own_g - system.equation.sample_integrand(element.t, own_y)

    return stack_rows(row, point.elements, len(y))


def _discretised(
    parameters: Parameters, plan: Plan, setting: Setting, moving: tuple[int, ...]
) -> Discretisation:
    probe = parameters.probe(moving) if plan.has_tolerance and moving else None
    system = discretise(parameters.equation(), plan, setting.scales, setting.used, probe)
    widest = lax.stop_gradient(system.widest) if system.shared else setting.widest
    return system._replace(accuracy=setting.accuracy, widest=widest)


def _integrands(plan: Plan, point: Point) -> Array:
    system, edges, y = point.system(plan), point.moving_edges(), point.values[0]

    def row(index: Count) -> Array:
        t = element_on(system, edges, index).t
        return system.equation.sample_integrand(t, read(y, index))

    return stack_rows(row, point.elements, len(y))


def _blocks(plan: Plan, point: Point, g: Array) -> Array:
    """The blocks of the point's memory, as a linear function of g."""
    if len(g) == 1:
        return point.memory.blocks
    leaves, structure = jax.tree.flatten(lax.stop_gradient(point))

    def forward(_: Context, fixed: list[Array], changes: list[Array]) -> list[Array]:
        point = jax.tree.unflatten(structure, fixed[1:-1])
        return [_filled(point.system(plan), point, changes[0], None).blocks]

    def transposed(_: Context, fixed: list[Array], weights: list[Array]) -> list[Array]:
        return [_emptied(plan, jax.tree.unflatten(structure, fixed[1:-1]), weights[0])]

    return with_rule(point.memory.blocks, [g, *leaves], lambda _: (forward, transposed))


def _filled(system: Discretisation, point: Point, g: Array, barriers: Array | None) -> Memory:
    """All blocks, from the values of g. Given `barriers`, their smoothness is judged too."""

    def store(index: Count, active: Array | bool, memory: Memory) -> Memory:
        values = read(g, index)[None] @ system.method.main.to_points
        return remember(system, memory, index, values, active, barriers is not None, barriers)

    return repeat(point.elements, store, point.memory.cleared())


def _emptied(plan: Plan, point: Point, blocks: Array) -> Array:
    """The transpose of `_filled`."""
    system = point.system(plan)

    def retreat(turn: Array, active: Array, state: tuple[Memory, Array]) -> Any:
        index = jnp.maximum(point.elements - 1 - turn, 0)
        memory, share = recall(system, state[0], index, active)
        return memory, write_if(active, state[1], index, share[0] @ system.method.main.to_points.T)

    start = point.memory._replace(blocks=blocks), jnp.zeros_like(point.values[1])
    return repeat(point.elements, retreat, start)[1]
