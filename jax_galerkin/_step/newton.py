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
from .._element.discretisation import Discretisation
from .._element.element import Element
from .._history.past import Past
from .._index.nonlinear import integrand_and_jacobian
from .._linear.kinds import kind_of_jacobian
from .._linear.operator import Jacobian
from .equations import Linearised, Solved, linearised, residual_of

# The most Jacobians for one element, including one for each halved step. An adaptive march allows
# fewer, because narrowing the element is cheaper than iterating on.
_MOST_STEPS_CHOSEN, _MOST_STEPS_GIVEN = 12, 50
# The iteration has stalled on rounding inside the user's functions if its step is below
# eps**_STALLED_STEP times the largest y so far, and above `_STALLED_RATE` times the step before.
_STALLED_STEP, _STALLED_RATE = 0.6, 0.5
_RESIDUAL_ROUNDINGS = 32  # a residual of so many roundings of its terms cannot be lowered
# An explicit equation keeps its factored Jacobian while that is within this share of the true one.
# The audit uses the same factors, and needs that accuracy.
_MOST_DRIFT = 0.02
_FAST = 0.2  # it is also kept only while each step is at most this share of the one before


def solve_element(
    system: Discretisation,
    element: Element,
    own_integrals: list[Array],
    past: Past,
    guess: Array,
    scale: Array,
    jacobian: Jacobian | None = None,
) -> Solved:
    """`own_integrals` holds the element's own integrals, and `scale` the size of y so far.

    Newton's method sets out from `guess`, (r, tests) or (r, 1). A `jacobian` is that of an earlier
    element that has the same.
    """
    if system.equation.linear:
        linearisation = linearised(system, element, own_integrals, past, None, jacobian)
        values = linearisation.jacobian.step(system, linearisation.pointwise.residual)
        return Solved(
            values=values,
            integrands=values,
            operators=linearisation.jacobian.operators,
            pointwise=linearisation.pointwise,
        )
    y = jnp.broadcast_to(guess, (len(guess), len(element.t)))
    return _Newton(
        system=system, element=element, own_integrals=own_integrals, past=past, scale=scale
    ).solve(y)


class _Iterate(NamedTuple):
    y: Array
    step: Array  # the step that led to y
    length: Array  # (r,): the length of the last full step
    share: Array  # the largest of those, over the size of its component
    leftover: Array
    jacobians: Array  # how many have been used
    jacobian_is_fresh: Array  # whether the present Jacobian was made at this y
    needs_jacobian: Array  # whether the next step needs a new Jacobian
    converged: Array
    done: Array


class _Newton(NamedTuple):
    """Newton's method, continued until each component is right to its rounding on this element.

    Both schemes would share any error that is left, and the equation may amplify it later: a
    solution that is tiny here may grow again.
    """

    system: Discretisation
    element: Element
    own_integrals: list[Array]
    past: Past
    scale: Array

    def solve(self, y: Array) -> Solved:
        system, equation = self.system, self.system.equation
        fixed = kind_of_jacobian(equation).fixed_part(system, self.element, self.own_integrals)
        parts = system, self.element, self.own_integrals, self.past
        linearise, shapes = close_over(functools.partial(linearised, *parts, fixed=fixed), y)

        def with_new_jacobian(old: _Iterate, _: Linearised) -> tuple[_Iterate, Linearised]:
            linearisation = linearise(old.y)
            old = old._replace(
                jacobians=old.jacobians + 1, jacobian_is_fresh=~no, needs_jacobian=old.done
            )
            if not self.keeps_jacobian:
                return self.improve(
                    old, linearisation, linearisation.pointwise.residual
                ), linearisation

            def turn(old: _Iterate, _: tuple) -> tuple[_Iterate, tuple]:
                return self.improve(old, linearisation, residual_of(*parts, old.y)), ()

            return until(lambda x: x.needs_jacobian, turn, old, (), equation.real)[0], linearisation

        no, zero = jnp.array(False), jnp.zeros(len(y), equation.real)
        first = _Iterate(
            y=y,
            step=jnp.zeros_like(y),
            length=zero,
            share=zero[0],
            leftover=zero,
            jacobians=jnp.int32(0),
            jacobian_is_fresh=no,
            needs_jacobian=no,
            converged=no,
            done=no,
        )
        last, linearisation = until(
            lambda x: x.done, with_new_jacobian, first, zeros(shapes), equation.real
        )

        operators, each = linearisation.jacobian.operators, system.method.each
        g = equation.sample_integrand(self.element.t, last.y)
        if self.keeps_jacobian:
            g, slopes = integrand_and_jacobian(equation, self.element.t, last.y)
            pairs = zip(linearisation.matrices, each(slopes), strict=True)
            operators = [operator._replace(slopes=part) for operator, part in pairs]
        schemes = zip(operators, each(g), each(last.step), strict=True)
        integrands = [part + operator.integrand_change(step) for operator, part, step in schemes]
        values = each(last.y + last.step)
        return Solved(
            values=values,
            integrands=integrands,
            operators=operators,
            pointwise=linearisation.pointwise,
            converged=last.converged,
            leftover=last.leftover,
        )

    @property
    def keeps_jacobian(self) -> bool:
        """Whether a Jacobian is reused across steps.

        A large system's is cheap to make anew, and a probe or a constraint's checks need the true
        one.
        """
        equation = self.system.equation
        return equation.explicit and not equation.large and self.system.probe is None

    def improve(self, old: _Iterate, linearisation: Linearised, residual: Array) -> _Iterate:
        system, eps = self.system, self.system.equation.eps
        step = jnp.concatenate(linearisation.jacobian.step(system, residual), axis=-1)
        y = old.y + step
        length = jnp.abs(step).max(axis=-1)
        size = linearisation.jacobian.operators[-1].spread(jnp.abs(y).max(axis=-1))
        share = jnp.max(jnp.where(length > 0, length / jnp.maximum(size, self.scale), 0))
        rate = jnp.where(length < old.length, length / old.length, 1)
        exact = length * rate <= eps * size
        # With an old Jacobian, slow progress is no sign of rounding.
        rate_is_meaningful = old.jacobian_is_fresh & (old.jacobians > 1)
        slow = rate_is_meaningful & (share > _STALLED_RATE * old.share)
        each = rate_is_meaningful & (rate > _STALLED_RATE)
        stalled = linearisation.jacobian.slow_components(each, overall=slow)
        stalled &= jnp.maximum(share, old.share) <= eps**_STALLED_STEP
        floor = _RESIDUAL_ROUNDINGS * eps * self.term_sizes(linearisation, y)
        # In a stiff equation the rounding floor of the residual is high, and may hide an error that
        # the next step would remove. So the steps must have settled too.
        settled = share * jnp.where(old.jacobian_is_fresh, share, share / old.share) <= eps
        at_floor = jnp.all(magnitude(residual) <= floor) & (slow | settled | (share == 0))
        sound = jnp.all(jnp.isfinite(step))
        converged = sound & (jnp.all(exact | stalled) | at_floor)
        jacobian_serves = jnp.array(False)
        if self.keeps_jacobian:
            jacobian_serves = sound & (old.jacobian_is_fresh | (share <= _FAST * old.share))
            jacobian_serves &= self.drift(linearisation, y) <= _MOST_DRIFT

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
        useful = sound & (old.jacobian_is_fresh | converged | (share < old.share))
        new = select(useful, onward, select(old.jacobian_is_fresh, back, old))
        most = _MOST_STEPS_GIVEN if system.mesh_is_given else _MOST_STEPS_CHOSEN
        lost = ~sound & old.jacobian_is_fresh & (old.jacobians == 1)
        done = converged | lost | (~jacobian_serves & (old.jacobians >= most))
        return new._replace(
            y=jnp.where(done, old.y, new.y),
            step=jnp.where(done, step, new.step),
            jacobian_is_fresh=jnp.array(False),
            needs_jacobian=done | ~jacobian_serves,
            done=done,
        )

    def drift(self, linearisation: Linearised, y: Array) -> Array:
        """How far an explicit equation's Jacobian at y is from that which was factored."""
        system, units = self.system, self.system.scales.units
        slopes = integrand_and_jacobian(system.equation, self.element.t, y)[1]
        old = jnp.concatenate(
            [x.slopes for x in linearisation.matrices if x.slopes is not None], axis=-1
        )
        in_g = total(magnitude(slopes - old).max(axis=-1) * units, 1)
        mass = magnitude(self.own_integrals[-1][0]).sum(axis=-1).max(axis=-1)
        return jnp.max(total(mass * in_g, 1) / units)

    def term_sizes(self, linearisation: Linearised, y: Array) -> Array:
        """(r, tests): the size of the terms whose sum is the residual."""
        pairs = zip(
            linearisation.jacobian.operators, self.system.method.each(magnitude(y)), strict=True
        )
        sizes = [operator.term_sizes(size) for operator, size in pairs]
        size = linearisation.pointwise.load_size + jnp.concatenate(sizes, -1)
        return linearisation.jacobian.operators[-1].floored(size)
