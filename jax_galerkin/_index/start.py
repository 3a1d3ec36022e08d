"""The consistent start of a nonlinear equation, found from a guess by Newton's method."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.loops import select, until, zeros
from .._backend.small_matrices import product, total
from .._backend.tracing import close_over
from .._equation.equation import Equation
from .elimination import Elimination, noise_level
from .nonlinear import Linearisation, linearise
from .reduction import Scales, finite_size

_MOST_STEPS = 100  # halvings included; a guess that is far off may need a few dozen
# A step that was halved to this share of a full one is taken even if it does not help.
_SHORTEST_STEP = 1e-3
# A residual's slope, times this share of the interval, estimates the size of its terms.
_SLOPE_SPAN = 1 / 16
# A condition at t0 may be off by this many times its noise, since several terms add theirs.
CONSISTENCY_MARGIN = 8
# The relative distance of a nearby point, whose ranks are taken for the generic ones.
_GENERIC_OFFSET = 0.01


class Start(NamedTuple):
    value: Array
    converged: Array
    at: Linearisation  # at two points: the value, and a generic one beside it


class _Iterate(NamedTuple):
    value: Array
    step: Array  # the step that led to this value
    distance: Array  # the length of the last full step
    inverse: Array  # the inverse of the Jacobian that gave that step
    steps: Array
    converged: Array
    done: Array


def generic_point_near(y: Array) -> Array:
    """A point near y that has no special property, such as a zero entry."""
    spread = _GENERIC_OFFSET * (1.5 + np.cos(np.arange(len(y))))
    return y + jnp.where(y == 0, 1, y) * spread.astype(np.finfo(y.dtype).dtype)


def find_start(equation: Equation, scales: Scales) -> Start:
    """Solve the reduced equation at t0, where every integral vanishes."""
    guess, eps = equation.guess, equation.eps
    assert guess is not None
    # Rows that are not differentiated may have an infinite slope at t0 itself.
    t = jnp.full(2, equation.t0 + (eps**2 * equation.length if equation.rounds else 0))

    def at(y: Array) -> Linearisation:
        points = jnp.stack([y, generic_point_near(y)], axis=1)
        integrals = [jnp.zeros_like(points)] * (equation.rounds + 1)
        return linearise(equation, scales, t, points, integrals)

    evaluate, shapes = close_over(at, guess)

    def length(step: Array) -> Array:
        return jnp.max(jnp.abs(step) / scales.units)

    def improve(old: _Iterate, _: Linearisation) -> tuple[_Iterate, Linearisation]:
        here = evaluate(old.value)
        inverse, residual = _inverse(here.rounds[-1].elimination)[..., 0], here.residuals[-1][:, 0]
        step = -total(inverse * residual, 1)
        # A constraint with a singular kernel fixes y(t0) only in the limit, so the guess stands.
        stays = equation.singular & (here.rounds[0].elimination.rank[1] < equation.size)
        size = length(jnp.abs(old.value) + jnp.abs(guess) + jnp.abs(step))
        finite = jnp.all(jnp.isfinite(residual) & jnp.isfinite(step))
        stalled = (length(step) <= eps**0.5 * size) & (length(step) > old.distance / 2)
        converged = stays | (finite & ((length(step) <= 4 * eps * size) | stalled))

        # The last step helped if the residual fell, measured with the Jacobian that it came from.
        helped = length(total(old.inverse * residual, 1)) <= old.distance
        helped |= length(old.step) <= _SHORTEST_STEP * old.distance
        onward = _Iterate(
            value=old.value + step,
            step=step,
            distance=length(step),
            inverse=inverse,
            steps=old.steps + 1,
            converged=converged,
            done=converged,
        )
        back = old._replace(value=old.value - old.step / 2, step=old.step / 2, steps=old.steps + 1)
        new = select(converged | (finite & helped), onward, back)
        done = converged | (old.steps >= _MOST_STEPS) | (~finite & (old.steps == 0))
        return new._replace(value=jnp.where(done, old.value, new.value), done=done), here

    no, far = jnp.array(False), jnp.array(np.inf, equation.real)
    identity = jnp.eye(len(guess), dtype=guess.dtype)
    first = _Iterate(
        value=guess,
        step=jnp.zeros_like(guess),
        distance=far,
        inverse=identity,
        steps=jnp.int32(0),
        converged=no,
        done=no,
    )
    last, here = until(lambda x: x.done, improve, first, zeros(shapes), equation.real)
    return Start(last.value, last.converged, here)


def _inverse(elimination: Elimination) -> Array:
    """The inverse; or of a singular matrix, that of the part in which pivots were found."""
    pivots = jnp.swapaxes(elimination.pivots, 0, 1)
    if len(pivots) > 2:
        return elimination.inverse
    partial = jnp.where(pivots == 0, 0, 1 / jnp.where(pivots == 0, 1, pivots))
    return jnp.where(elimination.rank == len(pivots), elimination.inverse, partial)


def meets_hidden_conditions(equation: Equation, start: Start, forcing: Array) -> Array:
    """Whether each row that a round replaced holds at t0. `forcing` is the size of F's terms."""
    consistent, size = jnp.array(True), forcing[:, None]
    for residual, slope, (rows, elimination) in zip(*start.at, strict=False):
        size += total(rows.matrix_size * jnp.abs(start.value)[:, None], 1)
        # A residual is often a difference of terms, whose size only its slope reveals.
        size += finite_size(slope) * equation.length * _SLOPE_SPAN
        terms = product(elimination.projector_size, size[:, None])[:, 0]
        mismatch = jnp.abs(product(elimination.projector, residual[:, None]))[:, 0]
        consistent &= ~jnp.any(
            (mismatch > CONSISTENCY_MARGIN * noise_level(equation.dtype) * terms)[:, 0]
        )
        size = terms / equation.length
    return consistent
