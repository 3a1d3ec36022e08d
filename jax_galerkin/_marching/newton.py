"""Solving one element by Newton's method. A linear equation takes a single step.

A small explicit equation keeps its factored Jacobian for as long as that serves.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.loops import select, until, zeros
from .._backend.small_matrices import magnitude, total
from .._backend.tracing import close_over
from .._index.nonlinear import integrand_and_jacobian
from .dense import Dense
from .element import Discretisation, Element
from .fronts import counted
from .history import Past
from .matrix_free import Blend
from .step import Linearised, Solved, linearised, residual_of

# Jacobians, one for each halving too. A chosen element is better narrowed than laboured on.
_MOST_STEPS_CHOSEN, _MOST_STEPS_GIVEN = 12, 50
# Steps below eps to this power, as a share of the largest y so far, that have stopped shrinking are
# rounding inside the user's functions.
_STALLED_STEP, _STALLED_RATE = 0.6, 0.5
_RESIDUAL_ROUNDINGS = 32  # a residual of so many roundings of its terms cannot be lowered
# An explicit equation keeps its Jacobian while it is this near the true one, as the audit needs.
_MOST_DRIFT = 0.02
_FAST = 0.2  # and while each step is this share of the one before


def solve_element(
    system: Discretisation,
    element: Element,
    own: list[Array],
    past: Past,
    guess: Array,
    scale: Array,
    operators: list[Dense] | None = None,
) -> Solved:
    """`own` holds the element's own integrals, and `scale` the size of y so far.

    Newton's method sets out from `guess`, (r, tests) or (r, 1). `operators` are those of an earlier
    element that has the same.
    """
    if system.equation.linear:
        at = linearised(system, element, own, past, None, operators)
        values = at.step(system, at.local.residual)
        return Solved(values, values, at.operators, at.local)
    y = jnp.broadcast_to(guess, (len(guess), len(element.t)))
    return _Newton(system, element, own, past, scale).solve(y)


class _Iterate(NamedTuple):
    y: Array
    step: Array  # that led to it
    length: Array  # (r,): of the last full step
    share: Array  # the largest of those, over the size of its component
    leftover: Array
    jacobians: Array  # how many have been used
    fresh: Array  # whether the present one was made at this y
    spent: Array  # whether it is to be replaced
    converged: Array
    done: Array


class _Newton(NamedTuple):
    """It iterates to rounding, in each component's size on this element.

    Both schemes would share any error that is left, and the equation may amplify it later: a
    solution that is tiny here may grow again.
    """

    system: Discretisation
    element: Element
    own: list[Array]
    past: Past
    scale: Array

    def solve(self, y: Array) -> Solved:
        system, equation = self.system, self.system.equation
        blend = Blend.of(system, self.own) if equation.large else None
        parts = system, self.element, self.own, self.past
        linearise, shapes = close_over(functools.partial(linearised, *parts, known=blend), y)

        def with_new_jacobian(old: _Iterate, _: Linearised) -> tuple[_Iterate, Linearised]:
            at = linearise(old.y)
            old = old._replace(jacobians=old.jacobians + 1, fresh=~no, spent=old.done)
            if not self.keeps_jacobian:
                return self.improve(old, at, at.local.residual), at

            def turn(old: _Iterate, _: tuple) -> tuple[_Iterate, tuple]:
                return self.improve(old, at, residual_of(*parts, old.y)), ()

            return until(lambda x: x.spent, turn, old, (), equation.real)[0], at

        no, zero = jnp.array(False), jnp.zeros(len(y), equation.real)
        first = _Iterate(y, jnp.zeros_like(y), zero, zero[0], zero, jnp.int32(0), no, no, no, no)
        last, at = until(lambda x: x.done, with_new_jacobian, first, zeros(shapes), equation.real)

        operators, each = at.operators, system.method.each
        g = equation.sample_integrand(self.element.t, last.y)
        if self.keeps_jacobian:
            g, slopes = integrand_and_jacobian(equation, self.element.t, last.y)
            pairs = zip(at.matrices, each(slopes), strict=True)
            operators = [operator._replace(slopes=part) for operator, part in pairs]
        schemes = zip(operators, each(g), each(last.step), strict=True)
        integrands = [part + operator.integrand_change(step) for operator, part, step in schemes]
        values = each(last.y + last.step)
        return Solved(values, integrands, operators, at.local, last.converged, last.leftover)

    @property
    def keeps_jacobian(self) -> bool:
        """A large system's is cheap, and the probe and a constraint's checks need the true one."""
        equation = self.system.equation
        return equation.explicit and not equation.large and self.system.probe is None

    def improve(self, old: _Iterate, at: Linearised, residual: Array) -> _Iterate:
        system, equation, eps = self.system, self.system.equation, self.system.equation.eps
        step = jnp.concatenate(at.step(system, residual), axis=-1)
        y = old.y + step
        length, size = jnp.abs(step).max(axis=-1), at.operators[-1].spread(jnp.abs(y).max(axis=-1))
        share = jnp.max(jnp.where(length > 0, length / jnp.maximum(size, self.scale), 0))
        rate = jnp.where(length < old.length, length / old.length, 1)
        exact = length * rate <= eps * size
        # With an old Jacobian, slow progress is no sign of rounding.
        telling = old.fresh & (old.jacobians > 1)
        slow = telling & (share > _STALLED_RATE * old.share)
        stalled = slow if equation.large else telling & (rate > _STALLED_RATE)
        stalled &= jnp.maximum(share, old.share) <= eps**_STALLED_STEP
        floor = _RESIDUAL_ROUNDINGS * eps * self.term_sizes(at, y)
        # The floor of a stiff equation is high, and may hide an error that the next step removes.
        settled = share * jnp.where(old.fresh, share, share / old.share) <= eps
        at_floor = jnp.all(magnitude(residual) <= floor) & (slow | settled | (share == 0))
        sound = jnp.all(jnp.isfinite(step))
        converged = sound & (jnp.all(exact | stalled) | at_floor)
        serves = jnp.array(False)
        if self.keeps_jacobian:
            serves = sound & (old.fresh | (share <= _FAST * old.share))
            serves &= self.drift(at, y) <= _MOST_DRIFT

        onward = old._replace(
            y=y,
            step=step,
            length=length,
            share=share,
            leftover=jnp.where(converged & ~exact & ~at_floor, length, 0),
            converged=converged,
        )
        # An iterate outside a function's domain retreats toward the one before.
        back = old._replace(y=old.y - old.step / 2, step=old.step / 2)
        useful = sound & (old.fresh | converged | (share < old.share))
        new = select(useful, onward, select(old.fresh, back, old))
        most = _MOST_STEPS_GIVEN if system.given else _MOST_STEPS_CHOSEN
        lost = ~sound & old.fresh & (old.jacobians == 1)
        done = converged | lost | (~serves & (old.jacobians >= most))
        return new._replace(
            y=jnp.where(done, old.y, new.y),
            step=jnp.where(done, step, new.step),
            fresh=jnp.array(False),
            spent=done | ~serves,
            done=done,
        )

    def drift(self, at: Linearised, y: Array) -> Array:
        """How far an explicit equation's Jacobian at y is from that which was factored."""
        system, units = self.system, self.system.scales.units
        slopes = integrand_and_jacobian(system.equation, self.element.t, y)[1]
        old = jnp.concatenate([x.slopes for x in at.matrices if x.slopes is not None], axis=-1)
        in_g = total(magnitude(slopes - old).max(axis=-1) * units, 1)
        mass = magnitude(self.own[-1][0]).sum(axis=-1).max(axis=-1)
        return jnp.max(total(mass * in_g, 1) / units)

    def term_sizes(self, at: Linearised, y: Array) -> Array:
        """(r, tests): the size of the terms whose sum is the residual."""
        pairs = zip(at.operators, self.system.method.each(magnitude(y)), strict=True)
        sizes = [operator.term_sizes(size) for operator, size in pairs]
        return counted(self.system.equation.band, at.local.load_size + jnp.concatenate(sizes, -1))
