"""The solve of one element, given its past. A linear equation takes a single step of Newton's."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored
from .._backend.linear import Factors, factor, solve_factored
from .._backend.loops import select, until, zeros
from .._backend.small_matrices import magnitude
from .._backend.tracing import close_over
from .._galerkin.assembly import direct_matrix, indirect_matrix, tested
from .._galerkin.scheme import Scheme
from .._index.nonlinear import integrand_and_jacobian
from .element import Discretisation, Element
from .history import Past
from .pointwise import Pointwise, pointwise

# Steps of Newton's method, halvings included. A chosen element is better narrowed than laboured on.
_MOST_STEPS_CHOSEN, _MOST_STEPS_GIVEN = 12, 50
# Steps below eps to this power, as a share of the largest y so far, that have stopped shrinking are
# rounding inside the user's functions.
_STALLED_STEP, _STALLED_RATE = 0.6, 0.5
_RESIDUAL_ROUNDINGS = 32  # a residual of so many roundings of its terms cannot be lowered


class Operator(NamedTuple):
    """The Jacobian of one scheme's equations on an element."""

    matrix: Array
    factors: Factors
    slopes: Array | None  # (m, r, n): ∂g/∂y, or None for the identity

    def integrand_change(self, change: Array) -> Array:
        """The change in g, (..., m, n), for one in y."""
        return change if self.slopes is None else (self.slopes * change[..., None, :, :]).sum(-2)


class Solved(NamedTuple):
    """Each list has an entry for each scheme."""

    values: list[Array]  # (r, n)
    integrands: list[Array]  # (m, n)
    operators: list[Operator]
    local: Pointwise  # on the shared axis of test nodes
    converged: Array | bool = True
    leftover: Array | None = None  # (r,): the error at which Newton's method stalled, or zero


def solve_element(
    system: Discretisation,
    element: Element,
    own: list[Array],
    past: Past,
    guess: Array,
    scale: Array,
    operators: list[Operator] | None = None,
) -> Solved:
    """`own` holds the element's own integrals, and `scale` the size of y so far.

    Newton's method sets out from `guess` at every node. That is the last value, so that it stays
    on its branch. `operators` are those of an earlier element that has the same.
    """
    if system.equation.linear:
        return newton_step(system, element, own, past, None, operators)
    y = jnp.broadcast_to(guess[:, None], (len(guess), len(element.t)))
    return _iterate(system, element, own, past, y, scale)


def newton_step(
    system: Discretisation,
    element: Element,
    own: list[Array],
    past: Past,
    y: Array | None,
    operators: list[Operator] | None = None,
) -> Solved:
    """Linearise about y at all nodes, or about zero for None, and solve."""
    method, count = system.method, system.order + 1
    g, slopes, recent = None, None, None
    if y is not None:
        g, slopes = integrand_and_jacobian(system.equation, element.t, y)
        recent = [integrate(x[:count], part) for x, part in zip(own, method.each(g), strict=True)]
    local = _at_nodes(system, element, past, y, recent)

    solved = Solved([], [], [], local)
    for number, (here, y_part, g_part, slopes_part) in enumerate(
        method.each((local, y, g, slopes))
    ):
        scheme = method.schemes[number]
        if operators is None:
            operator = _operator(system, scheme, here, own[number][:count], slopes_part)
        else:
            operator = operators[number]
        step = solve_factored(operator.factors, -tested(scheme, here.residual)[None])[0]
        solved.operators.append(operator)
        solved.values.append(step if y is None else y_part + step)
        solved.integrands.append(step if y is None else g_part + operator.integrand_change(step))
    return solved


def _at_nodes(
    system: Discretisation, element: Element, past: Past, y: Array | None, own: list[Array] | None
) -> Pointwise:
    """`own` holds each scheme's integrals over the element itself, or is None where y is."""
    before = jnp.concatenate([x[: system.order + 1, :, 0] for x in past.values], axis=-1)
    recent = jnp.zeros_like(before) if own is None else jnp.concatenate(own, axis=-1)
    if past.low is None or not system.equation.explicit:
        return pointwise(system, element.t, y, before if own is None else before + recent)
    # In a trough the past cancels against f. The small terms keep their digits if they come after.
    local = pointwise(system, element.t, y, before)
    main, auditor = past.low[..., None]
    low = jnp.where(np.arange(len(element.t)) < system.method.main.tests, main, auditor)
    return local._replace(residual=local.residual + (recent[0] + low))


def integrate(own: Array, integrand: Array) -> Array:
    """An element's own integrals, (layers, r, m, tests, n), applied to values of g, (m, n)."""
    return jnp.einsum("labpj,bj->lap", own, integrand)


def _operator(
    system: Discretisation, scheme: Scheme, local: Pointwise, own: Array, slopes: Array | None
) -> Operator:
    if local.lead is None and local.weights is not None:
        matrix = stored(indirect_matrix(scheme, local.weights, own))
    else:
        integrals = local.reduced(own)
        if slopes is not None:
            integrals = (integrals[:, :, None] * slopes[:, :, None]).sum(axis=1)
        matrix = direct_matrix(scheme, local.A if local.lead is None else local.lead, integrals)
    balanced = local.lead is None and slopes is None
    return Operator(
        matrix, factor(matrix, system.scales.units, balanced, system.method.wide), slopes
    )


class _Iterate(NamedTuple):
    y: Array
    step: Array  # that led to it
    length: Array  # (r,): of the last full step
    small: Array  # whether that step was small enough to be rounding
    leftover: Array
    steps: Array
    converged: Array
    done: Array


def _iterate(
    system: Discretisation, element: Element, own: list[Array], past: Past, y: Array, scale: Array
) -> Solved:
    """Iterate to rounding, in each component's size on this element.

    Both schemes would share any error that is left, and the equation may amplify it later: a
    solution that is tiny here may grow again.
    """
    eps, real = system.equation.eps, system.equation.real
    most = _MOST_STEPS_GIVEN if system.given else _MOST_STEPS_CHOSEN
    step_from, shapes = close_over(lambda y: newton_step(system, element, own, past, y)[:4], y)

    def improve(old: _Iterate, _: tuple) -> tuple[_Iterate, tuple]:
        solved = Solved(*step_from(old.y))
        y = jnp.concatenate(solved.values, axis=-1)
        step = y - old.y
        length, size = jnp.abs(step).max(axis=-1), jnp.abs(y).max(axis=-1)
        rate = jnp.where(length < old.length, length / old.length, 1)
        exact = length * rate <= eps * size
        small = jnp.all(length <= eps**_STALLED_STEP * jnp.maximum(size, scale))
        stalled = small & old.small & (rate > _STALLED_RATE)
        floor = _RESIDUAL_ROUNDINGS * eps * _term_sizes(solved)
        at_floor = jnp.all(magnitude(solved.local.residual) <= floor)
        sound = jnp.all(jnp.isfinite(step))
        converged = sound & (jnp.all(exact | stalled) | at_floor)

        onward = _Iterate(
            y=y,
            step=step,
            length=length,
            small=small,
            leftover=jnp.where(converged & ~exact & ~at_floor, length, 0),
            steps=old.steps + 1,
            converged=converged,
            done=converged,
        )
        # An iterate outside a function's domain retreats toward the one before.
        back = old._replace(y=old.y - old.step / 2, step=old.step / 2, steps=old.steps + 1)
        new = select(sound, onward, back)
        done = converged | (new.steps >= most) | (~sound & (old.steps == 0))
        return new._replace(y=jnp.where(done, old.y, new.y), done=done), tuple(solved[:4])

    no, zero = jnp.array(False), jnp.zeros(len(y), real)
    first = _Iterate(y, jnp.zeros_like(y), zero, no, zero, jnp.int32(0), no, no)
    last, solved = until(lambda x: x.done, improve, first, zeros(shapes), real)
    return Solved(*solved)._replace(converged=last.converged, leftover=last.leftover)


def _term_sizes(solved: Solved) -> Array:
    """(r, tests): the size of the terms whose sum is the residual."""
    pairs = zip(solved.operators, solved.values, strict=True)
    sizes = [(magnitude(x.matrix) @ magnitude(y).ravel()).reshape(y.shape) for x, y in pairs]
    return solved.local.load_size + jnp.concatenate(sizes, axis=-1)
