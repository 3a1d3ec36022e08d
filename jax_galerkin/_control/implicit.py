"""Implicit derivatives of one solution.

The values x of y and g at the nodes make a residual R(θ, x) vanish. So ∂R/∂x dx = -∂R/∂θ dθ: one
more march, forward or backward, over the same mesh. The choice of the mesh, the checks, Newton's
method and the factorisation are never differentiated.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.deferred import Context, linear_map, linear_solve
from .._backend.derivative_rules import with_rule
from .._backend.linear import solve_factored
from .._backend.loops import Count, read, repeat, write
from .._backend.tracing import inlined, shapes_of, substitute
from .._backend.walks import stack_rows
from .._galerkin.assembly import tested
from .._marching.element import Discretisation, Element, element_at
from .._marching.history import (
    Memory,
    empty_memory,
    no_past,
    past_integrals,
    recall,
    remember,
    spread_over_past,
)
from .._marching.lag_pieces import LagPieces
from .._marching.mesh import Mesh, anchors, follow_anchors
from .._marching.panels import own_integrals
from .._marching.pointwise import residual
from .._marching.step import Solved, integrate, newton_step
from .pipeline import Found, Setting, discretise, given_mesh, with_pieces
from .plan import Parameters, Plan

Values = tuple[Array, Array]  # of y, (capacity, r, n), and of g, (capacity, m, n)


class _Point(NamedTuple):
    """The solution about which the equations are linearised."""

    parameters: Parameters
    values: Values
    memory: Memory
    elements: Array
    pieces: LagPieces | None
    setting: Setting


@inlined()
def tangent(
    context: Context,
    plan: Plan,
    parameters: Parameters,
    found: Found,
    moving: tuple[int, ...],
    changes: list[Array],
) -> Array:
    """The change of the coefficients, for changes of the leaves that are `moving`."""
    usable = found.setting.usable
    equations, point, at = _prepare(context, plan, parameters, found, moving)
    leaves = jax.tree.leaves(point.parameters)
    directions = [jnp.where(usable, change, 0) for change in changes]
    defect = jax.jvp(at, ([leaves[i] for i in moving],), (directions,))[1]
    change = equations.solve(context, point, jax.tree.map(jnp.negative, defect), False)[0]
    change = jnp.swapaxes(change @ equations.method(point).main.to_coefficients, 1, 2)
    return jnp.where(usable, change, _spoilt(changes))


@inlined()
def cotangent(
    context: Context,
    plan: Plan,
    parameters: Parameters,
    found: Found,
    moving: tuple[int, ...],
    weights: Array,
) -> list[Array]:
    """The transpose of `tangent`."""
    usable = found.setting.usable
    equations, point, at = _prepare(context, plan, parameters, found, moving, reversible=True)
    leaves = jax.tree.leaves(point.parameters)
    masked = jnp.swapaxes(jnp.where(usable, weights, 0), 1, 2)
    loads = masked @ equations.method(point).main.to_coefficients.T, jnp.zeros_like(point.values[1])
    adjoint = equations.solve(context, point, loads, True)
    results = jax.vjp(at, [leaves[i] for i in moving])[1](jax.tree.map(jnp.negative, adjoint))[0]
    return [
        jnp.where(usable, result, _spoilt([weights])).astype(result.dtype) for result in results
    ]


def _spoilt(changes: list[Array]) -> Array:
    """NaN for a failed member that is asked for a derivative, and zero for one that is masked.

    A mask sends back zero, or NaN from zero times NaN.
    """
    asked = [jnp.any(jnp.isfinite(x) & (x != 0)) for x in changes]
    return jnp.where(functools.reduce(jnp.logical_or, asked), jnp.nan, 0.0)


def _prepare(
    context: Context,
    plan: Plan,
    parameters: Parameters,
    found: Found,
    moving: tuple[int, ...],
    reversible: bool = False,
) -> tuple["_Equations", _Point, Any]:
    """The equations, the solution, and the residual as a function of the moving leaves."""
    equations = _Equations(plan._replace(estimate=False), reversible or context.differentiated)
    if context.differentiated:
        # A failed member is cut off here, before its NaN can meet a parameter that it shares.
        def cut_off(x: Array) -> Array:
            inexact = jnp.issubdtype(x.dtype, jnp.inexact)
            return jnp.where(found.setting.usable, x, lax.stop_gradient(x)) if inexact else x

        parameters = jax.tree.map(cut_off, parameters)
    point = equations.point(parameters, found, moving)
    leaves, structure = jax.tree.flatten(parameters)

    def at(values: list[Array]) -> Values:
        moved = jax.tree.unflatten(structure, substitute(leaves, moving, values))
        return equations.residual(point._replace(parameters=moved), point.values)

    return equations, point, at


class _Equations(NamedTuple):
    """R, and its Jacobian ∂R/∂x, which is block lower triangular."""

    plan: Plan
    reversible: bool

    def system(self, point: _Point) -> Discretisation:
        setting = point.setting
        system = discretise(point.parameters.equation(), self.plan, setting.scales, None)
        widest = system.widest if system.shared else setting.widest
        return system._replace(
            widest=lax.stop_gradient(widest),
            scans=False,
            pieces=point.pieces,
            reversible=self.reversible,
        )

    def method(self, point: _Point) -> Any:
        return self.system(point).method

    def point(self, parameters: Parameters, found: Found, moving: tuple[int, ...]) -> _Point:
        plan, setting, still = self.plan, found.setting, lax.stop_gradient(parameters)
        equation = still.equation()
        # A given mesh is made again, so that the members of a batch share it.
        chosen = Mesh(lax.stop_gradient(found.edges), found.elements)
        edges, count = chosen if plan.adaptive else given_mesh(equation, plan, still.inputs)[0]
        probe = still.probe(moving) if plan.has_tolerance else None
        system = discretise(equation, plan, setting.scales, probe)._replace(
            accuracy=setting.accuracy
        )
        system = system if system.shared else system._replace(widest=setting.widest)
        system = with_pieces(system, plan, setting.used)

        y = jnp.swapaxes(found.coefficients, 1, 2) @ system.method.main.to_values
        stops = anchors(equation, still.inputs.breakpoints)
        memory = empty_memory(system, edges, 1, judged=len(stops) > 1)
        point = _Point(parameters, (y, y), memory, jnp.int32(count), system.pieces, setting)
        g = y if equation.linear else self._integrands(point, y)
        # A block stretches as a whole when anchors move, and so keeps its projection, only if it
        # has none inside it.
        memory = _fill(system, memory, self._count(point), lax.stop_gradient(g), stops)
        return point._replace(values=(y, g), memory=memory)

    def residual(self, point: _Point, values: Values) -> Values:
        system, edges, (y, g) = self.system(point), self._edges(point), values
        memory = point.memory._replace(edges=edges, blocks=self._blocks(point, g))
        scheme, equation = system.method.main, system.equation

        def row(index: Count) -> Values:
            element, own_y, own_g = _element(system, edges, index), read(y, index), read(g, index)
            integrals = integrate(own_integrals(system, element)[0], own_g)
            integrals += past_integrals(system, element, index, memory).values[0][:, :, 0]
            at_tests = own_y if scheme.collocates else own_y @ scheme.at_tests.T
            first = tested(scheme, residual(system, element.t, at_tests, integrals))
            return first, own_g - equation.sample_integrand(element.t, own_y)

        return stack_rows(row, self._count(point), len(y))

    def solve(self, context: Context, point: _Point, b: Values, transposed: bool) -> Values:
        inverse = (self._march, self._march_back)[:: -1 if transposed else 1]
        if not context.differentiated:
            return inverse[0](context, point, b)

        def product(_: Context, point: _Point, x: Values) -> Values:
            return jax.jvp(functools.partial(self.residual, point), (point.values,), (x,))[1]

        def transpose(_: Context, point: _Point, x: Values) -> Values:
            return jax.vjp(functools.partial(self.residual, point), point.values)[1](x)[0]

        products: Any = (product, transpose)[:: -1 if transposed else 1]
        return linear_solve(products, inverse, point, b)  # type: ignore[arg-type]

    def _count(self, point: _Point) -> Count:
        return 1 if len(point.memory.edges) == 2 else point.elements

    def _edges(self, point: _Point) -> Array:
        parameters = point.parameters
        stops = anchors(parameters.equation(), parameters.inputs.breakpoints)
        return follow_anchors(point.memory.edges, stops)

    def _integrands(self, point: _Point, y: Array) -> Array:
        system, edges = self.system(point), self._edges(point)

        def row(index: Count) -> Array:
            return system.equation.sample_integrand(
                _element(system, edges, index).t, read(y, index)
            )

        return stack_rows(row, self._count(point), len(y))

    def _blocks(self, point: _Point, g: Array) -> Array:
        """The blocks that were filled, as a linear function of g."""
        if len(g) == 1:
            return point.memory.blocks
        leaves, structure = jax.tree.flatten(lax.stop_gradient(point))

        def forward(_: Context, point: _Point, g: Array) -> Array:
            return _fill(self.system(point), point.memory, point.elements, g, None).blocks

        def transposed(_: Context, point: _Point, blocks: Array) -> Array:
            system = self.system(point)

            def retreat(turn: Array, active: Array, state: tuple[Memory, Array]) -> tuple:
                index = jnp.maximum(point.elements - 1 - turn, 0)
                memory, share = recall(system, state[0], index, active)
                return memory, _write_if(
                    active, state[1], index, share[0] @ system.method.main.to_points.T
                )

            start = point.memory._replace(blocks=blocks), jnp.zeros_like(point.values[1])
            return repeat(point.elements, retreat, start)[1]

        def rule(blocks: Array, inputs: list[Array], changes: dict[int, Array]) -> Array:
            fixed = jax.tree.unflatten(structure, inputs[1:])
            return linear_map(forward, transposed, shapes_of(blocks), fixed, changes[0])

        return with_rule(point.memory.blocks, [g, *leaves], rule)

    def _linearised(
        self, system: Discretisation, point: _Point, index: Count
    ) -> tuple[Element, Array, Solved]:
        element = _element(system, point.memory.edges, index)
        own, past = own_integrals(system, element), no_past(system, 1)
        if system.equation.local is not None and system.order:
            past = past_integrals(
                system, element, index, point.memory
            )  # the Jacobian depends on it
        y = None if system.equation.linear else read(point.values[0], index)
        return element, own[0], newton_step(system, element, own, past, y)

    def _march(self, _: Context, point: _Point, b: Values) -> Values:
        system = self.system(point)._replace(reversible=False)

        def advance(index: Count, active: Array | bool, state: tuple[Memory, Values]) -> tuple:
            element, own, solved = self._linearised(system, point, index)
            (first, second), operator = read(b, index), solved.operators[0]
            past = past_integrals(system, element, index, state[0]).values[0]
            y = solve_factored(
                operator.factors, (first - _load(system, solved, own, past, second))[None]
            )[0]
            g = second + operator.integrand_change(y)
            stored = g[None] @ system.method.main.to_points
            return remember(system, state[0], index, stored, active, False), write(
                state[1], index, (y, g)
            )

        start = point.memory._replace(blocks=jnp.zeros_like(point.memory.blocks))
        return repeat(self._count(point), advance, (start, jax.tree.map(jnp.zeros_like, b)))[1]

    def _march_back(self, _: Context, point: _Point, b: Values) -> Values:
        system, count = self.system(point)._replace(reversible=False), self._count(point)

        def retreat(turn: Count, active: Array | bool, state: tuple[Memory, Values]) -> tuple:
            index = 0 if isinstance(count, int) else jnp.maximum(count - 1 - turn, 0)
            element, own, solved = self._linearised(system, point, index)
            (of_y, of_g), operator = read(b, index), solved.operators[0]
            memory, later = recall(system, state[0], index, active)
            of_g += later[0] @ system.method.main.to_points.T
            of_y += jax.vjp(operator.integrand_change, of_y)[1](of_g)[0]
            first = solve_factored(operator.factors, of_y[None], transposed=True)[0]
            load = functools.partial(_load, system, solved, own)
            of_past, second = jax.vjp(load, no_past(system, 1).values[0], 0 * of_g)[1](-first)
            memory = spread_over_past(system, element, index, memory, jnp.where(active, of_past, 0))
            return memory, _write_if(active, state[1], index, (first, second + of_g))

        start = point.memory._replace(blocks=jnp.zeros_like(point.memory.blocks))
        return repeat(count, retreat, (start, jax.tree.map(jnp.zeros_like, b)))[1]


def _element(system: Discretisation, edges: Array, index: Count) -> Element:
    return element_at(system, read(edges, index), read(edges, index + 1))


def _load(system: Discretisation, solved: Solved, own: Array, past: Array, g: Array) -> Array:
    """What given values of g, on the element and before it, add to its equations."""
    integrals = past + integrate(own, g)[:, :, None]
    return tested(system.method.main, solved.local.reduced(integrals)[:, 0])


def _fill(
    system: Discretisation, memory: Memory, count: Count, g: Array, barriers: Array | None
) -> Memory:
    """All blocks, from the values of g. Given `barriers`, their smoothness is judged too."""

    def store(index: Count, active: Array | bool, memory: Memory) -> Memory:
        values = read(g, index)[None] @ system.method.main.to_points
        return remember(system, memory, index, values, active, barriers is not None, barriers)

    return repeat(count, store, memory._replace(blocks=jnp.zeros_like(memory.blocks)))


def _write_if(active: Array | bool, buffers: Any, index: Count, rows: Any) -> Any:
    if active is not True:
        rows = jax.tree.map(
            lambda new, old: jnp.where(active, new, old), rows, read(buffers, index)
        )
    return write(buffers, index, rows)
