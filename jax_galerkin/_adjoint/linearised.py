"""Solving with the Jacobian ∂R/∂x. It is block lower triangular, so a solve is one march."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.deferred import Context, linear_solve
from .._backend.loops import Count, read, repeat, write, write_if
from .._element.discretisation import Discretisation
from .._element.element import Element, element_on
from .._galerkin.assembly import tested
from .._history.history import History, spread_over_past
from .._history.memory import Memory, recall, remember
from .._history.panels import integrate_element
from .._history.past import no_past
from .._plan.plan import Plan
from .._step.equations import Equations, Linearised, integrate
from .residual import LinearisationPoint, Values, residual


def solve_linearised(
    context: Context, plan: Plan, point: LinearisationPoint, b: Values, transposed: bool
) -> Values:
    forward, backward = functools.partial(_march, plan), functools.partial(_march_back, plan)
    if not context.differentiated:
        return (backward if transposed else forward)(context, point, b)

    def product(_: Context, point: LinearisationPoint, x: Values) -> Values:
        return jax.jvp(functools.partial(residual, plan, True, point), (point.values,), (x,))[1]

    def transpose(_: Context, point: LinearisationPoint, x: Values) -> Values:
        return jax.vjp(functools.partial(residual, plan, True, point), point.values)[1](x)[0]

    if transposed:
        return linear_solve((transpose, product), (backward, forward), point, b)
    return linear_solve((product, transpose), (forward, backward), point, b)


def _march(plan: Plan, _: Context, point: LinearisationPoint, b: Values) -> Values:
    system = point.system(plan)

    def advance(index: Count, active: Array | bool, state: tuple[Memory, Values]) -> Any:
        element, own_integrals, linearisation = _on_element(system, point, index)
        (for_y, for_g), operator = read(b, index), linearisation.jacobian.last(system.method.main)
        past = History(state[0]).past(system, element, index).values[0]
        load = for_y - _load(system, linearisation, own_integrals, past, for_g)
        y = operator.solve(load[None])[0]
        g = for_g + operator.integrand_change(y)
        values = g[None] @ system.method.main.to_points
        return remember(system, state[0], index, values, active, judge=False), write(
            state[1], index, (y, g)
        )

    start = point.memory.cleared(), jax.tree.map(jnp.zeros_like, b)
    return repeat(point.elements, advance, start)[1]


def _march_back(plan: Plan, _: Context, point: LinearisationPoint, b: Values) -> Values:
    """The transpose of `_march`, step for step."""
    system, count = point.system(plan), point.elements

    def retreat(turn: Count, active: Array | bool, state: tuple[Memory, Values]) -> Any:
        index = 0 if isinstance(count, int) else jnp.maximum(count - 1 - turn, 0)
        element, own_integrals, linearisation = _on_element(system, point, index)
        (of_y, of_g), operator = read(b, index), linearisation.jacobian.last(system.method.main)
        memory, later = recall(system, state[0], index, active)
        of_g += later[0] @ system.method.main.to_points.T
        of_y += operator.integrand_weights(of_g, of_y)
        for_y = operator.solve(of_y[None], transposed=True)[0]
        origin = no_past(system).values[0], jnp.zeros_like(of_g)
        of_past, for_g = jax.vjp(
            functools.partial(_load, system, linearisation, own_integrals), *origin
        )[1](-for_y)
        memory = spread_over_past(system, element, index, memory, jnp.where(active, of_past, 0))
        return memory, write_if(active, state[1], index, (for_y, for_g + of_g))

    return repeat(count, retreat, (point.memory.cleared(), jax.tree.map(jnp.zeros_like, b)))[1]


def _on_element(
    system: Discretisation, point: LinearisationPoint, index: Count
) -> tuple[Element, Array, Linearised]:
    """An element, its own integrals, and its Jacobian."""
    element = element_on(system, point.memory.edges, index)
    own_integrals, past = integrate_element(system, element), no_past(system)
    # Only the Jacobian of a reduced nonlinear equation depends on the integrals.
    if system.equation.local is not None and system.order:
        past = History(point.memory).past(system, element, index)
    y = None if system.equation.linear else read(point.values[0], index)
    linearisation = Equations.of(system, element, own_integrals, past).linearised(y)
    return element, own_integrals[0], linearisation


def _load(
    system: Discretisation, linearisation: Linearised, own_integrals: Array, past: Array, g: Array
) -> Array:
    """What given values of g, on the element and before it, add to its equations."""
    integrals = past + integrate(system, own_integrals, g)[:, :, None]
    return tested(system.method.main, linearisation.pointwise.reduced(integrals)[:, 0])
