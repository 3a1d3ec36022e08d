"""Solving one element by Newton's method. A linear equation takes a single step.

Where factoring is costly, an explicit equation keeps its Jacobian for as long as that serves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backend.fusion import stored
from .._backend.loops import select, until, zeros
from .._backend.reductions import Largest, Total, all_of, most, reduced
from .._backend.small_matrices import magnitude, total
from .._backend.tracing import close_over
from .._element.pointwise import Pointwise
from .._index.nonlinear import integrand_and_jacobian
from .._linear.dense import Matrices
from .._linear.kinds import kind_of_jacobian
from .._linear.operator import Jacobian
from .equations import Equations, Linearised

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
# With fewer unknowns on an element, one solve is as fast with a new Jacobian for each step.
_COSTLY_UNKNOWNS = 64


class Solved(NamedTuple):
    """Each list has an entry for each scheme."""

    values: list[Array]  # (r, n)
    integrands: list[Array]  # (m, n)
    jacobian: Jacobian
    pointwise: Pointwise
    converged: Array | bool = True
    leftover: Array | None = None  # (r,): the error at which Newton's method stalled, or zero


def solve_element(
    equations: Equations, guess: Array, scale: Array, jacobian: Jacobian | None = None
) -> Solved:
    """Newton's method sets out from `guess`, (r, tests) or (r, 1). `scale` is the size of y so far.

    A `jacobian` is that of an earlier element that has the same.
    """
    system = equations.system
    if not system.equation.linear:
        y = jnp.broadcast_to(guess, (len(guess), len(equations.element.t)))
        return _Newton(equations, scale).solve(y)
    pointwise, jacobian = equations.linearised(None, jacobian)
    step = jacobian.step(system, pointwise.residual)
    values = list(lax.split(step, [x.n for x in system.method.schemes], axis=1))
    return Solved(values=values, integrands=values, jacobian=jacobian, pointwise=pointwise)


class _Progress(NamedTuple):
    length: Array  # (r,): the length of the last full step
    share: Array  # the largest of those, over the size of its component
    leftover: Array
    jacobians: Array  # how many have been used
    jacobian_is_fresh: Array  # whether the present Jacobian was made at this y
    needs_jacobian: Array  # whether the next step needs a new Jacobian
    converged: Array
    done: Array


class _Iterate(NamedTuple):
    y: Array
    step: Array  # the step that led to y. Once the iteration is done, it is the one that is left.
    progress: _Progress


class _Newton(NamedTuple):
    """Newton's method, continued until each component is right to its rounding on this element.

    Both schemes would share any error that is left, and the equation may amplify it later: a
    solution that is tiny here may grow again.
    """

    equations: Equations
    scale: Array

    def solve(self, y: Array) -> Solved:
        equations, system = self.equations, self.equations.system
        equation, t = system.equation, equations.element.t
        linearise, shapes = close_over(equations.linearised, y)

        def with_new_jacobian(old: _Iterate, _: Linearised) -> tuple[_Iterate, Linearised]:
            linearisation, so_far = linearise(old.y), old.progress
            so_far = so_far._replace(
                jacobians=so_far.jacobians + 1, jacobian_is_fresh=~no, needs_jacobian=so_far.done
            )
            old = old._replace(progress=so_far)
            if not self.keeps_jacobian:
                residual = linearisation.pointwise.residual
                return self.improve(old, linearisation, residual), linearisation

            def turn(old: _Iterate, _: tuple) -> tuple[_Iterate, tuple]:
                return self.improve(old, linearisation, equations.residual(old.y)), ()

            new, () = until(lambda x: x.progress.needs_jacobian, turn, old, (), equation.real)
            return new, linearisation

        no, zero = jnp.array(False), jnp.zeros(len(y), equation.real)
        none = _Progress(
            length=zero,
            share=zero[0],
            leftover=zero,
            jacobians=jnp.int32(0),
            jacobian_is_fresh=no,
            needs_jacobian=no,
            converged=no,
            done=no,
        )
        first = _Iterate(y, jnp.zeros_like(y), none)
        last, (pointwise, jacobian) = until(
            lambda x: x.progress.done, with_new_jacobian, first, zeros(shapes), equation.real
        )

        g, slopes = kind_of_jacobian(equation).sampled(equation, t, last.y)
        if self.keeps_jacobian:
            jacobian = jacobian._replace(slopes=slopes)
        return Solved(
            values=system.method.each(stored(last.y + last.step)),
            integrands=system.method.each(stored(g + jacobian.integrand_change(last.step))),
            jacobian=jacobian,
            pointwise=pointwise,
            converged=last.progress.converged,
            leftover=last.progress.leftover,
        )

    @property
    def keeps_jacobian(self) -> bool:
        """Whether a Jacobian is reused across steps.

        That takes a second loop, which only a large matrix or a chunk of members repays. A probe
        and a constraint's checks need the true Jacobian.
        """
        system, equation = self.equations.system, self.equations.system.equation
        many = system.shared_mesh or system.method.in_lanes
        costly = many or equation.size * system.method.main.n >= _COSTLY_UNKNOWNS
        fit = equation.explicit and kind_of_jacobian(equation) is Matrices and system.probe is None
        return costly and fit

    def improve(self, iterate: _Iterate, linearisation: Linearised, residual: Array) -> _Iterate:
        system, old, jacobian = self.equations.system, iterate.progress, linearisation.jacobian
        eps, fresh = system.equation.eps, old.jacobian_is_fresh
        step = jacobian.step(system, residual)
        y = iterate.y + step
        terms = linearisation.pointwise.load_size + jacobian.term_sizes(magnitude(y))
        above_floor = magnitude(residual) - _RESIDUAL_ROUNDINGS * eps * jacobian.floored(terms)
        wanted = [jnp.abs(step), jnp.abs(y), above_floor]
        if self.keeps_jacobian:
            assert isinstance(jacobian, Matrices) and jacobian.slopes is not None
            slopes = integrand_and_jacobian(system.equation, self.equations.element.t, y)[1]
            wanted.append(magnitude(slopes - jacobian.slopes))
        length, height, above_floor, *moved_slopes = reduced(*map(Largest, wanted))

        size = jacobian.spread(height)
        share = most(jnp.where(length > 0, length / jnp.maximum(size, self.scale), 0))
        rate = jnp.where(length < old.length, length / old.length, 1)
        exact = length * rate <= eps * size
        # With an old Jacobian, slow progress is no sign of rounding.
        rate_is_meaningful = fresh & (old.jacobians > 1)
        slow = rate_is_meaningful & (share > _STALLED_RATE * old.share)
        each = rate_is_meaningful & (rate > _STALLED_RATE)
        stalled = jacobian.slow_components(each, overall=slow)
        stalled &= jnp.maximum(share, old.share) <= eps**_STALLED_STEP
        # In a stiff equation the rounding floor of the residual is high, and may hide an error that
        # the next step would remove. So the steps must have settled too.
        settled = share * jnp.where(fresh, share, share / old.share) <= eps
        at_floor = all_of(above_floor <= 0) & (slow | settled | (share == 0))
        sound = all_of(jnp.isfinite(length))
        converged = sound & (all_of(exact | stalled) | at_floor)
        jacobian_serves = jnp.array(False)
        if self.keeps_jacobian:
            jacobian_serves = sound & (fresh | (share <= _FAST * old.share))
            jacobian_serves &= self.drift(*moved_slopes) <= _MOST_DRIFT

        useful = sound & (fresh | converged | (share < old.share))
        limit = _MOST_STEPS_GIVEN if system.mesh_is_given else _MOST_STEPS_CHOSEN
        lost = ~sound & fresh & (old.jacobians == 1)
        done = converged | lost | (~jacobian_serves & (old.jacobians >= limit))
        leftover = jnp.where(converged & ~exact & ~at_floor, length, 0)
        new = old._replace(length=length, share=share, leftover=leftover, converged=converged)
        new = select(useful, new, old)._replace(
            jacobian_is_fresh=jnp.array(False), needs_jacobian=done | ~jacobian_serves, done=done
        )
        # An iterate outside a function's domain retreats toward the one before.
        retreat = jnp.where(fresh, iterate.step / 2, 0)
        return _Iterate(
            y=jnp.where(done, iterate.y, jnp.where(useful, y, iterate.y - retreat)),
            step=jnp.where(done | useful, step, iterate.step - retreat),
            progress=new,
        )

    def drift(self, moved_slopes: Array) -> Array:
        """How far an explicit equation's Jacobian moves if ∂g/∂y moves by this much, (m, r)."""
        units, integrals = self.equations.system.scales.units, self.equations.own_integrals[-1][0]
        (mass,) = reduced(Largest(*reduced(Total(magnitude(integrals)))))
        return most(total(mass * total(moved_slopes * units, 1), 1) / units)
