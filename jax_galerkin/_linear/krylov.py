"""GMRES: solving with a matrix that is known only by what it does to a vector.

The version in `jax.scipy` measures all components in one unit, and projects on its whole basis at
every step, however little of it is filled. The solves here mostly take four steps, so a CPU goes
through the basis one vector at a time. An accelerator would wait at each, and takes all at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.loops import batch_any, read, while_loop, write
from .._backend.reductions import Total, reduced
from .._backend.tracing import with_loops

Map = Callable[[Array], Array]

# A diffusion takes four steps for four digits, and a wave up to forty.
_BASIS, _MOST_CYCLES = 32, 10
# One cycle lowers the residual by at most eps**this, since its basis has rounding errors too.
_DEEPEST_CYCLE = 0.4
# After a cycle that misses its aim, no entry's unit is below eps**this times the largest. Units
# that differ too much from one entry to the next can keep the iteration from converging.
_LEAST_UNIT = 0.5
_STUCK = 0.5  # a cycle that leaves this share of the residual shows that more will not help
_STALLED = 0.01  # a cycle that reached its aim and gained less than this has met the rounding


class _Progress(NamedTuple):
    x: Array
    cycles: Array
    error: Array  # relative, before the last cycle; infinite unless that reached its aim
    fell_short: Array  # whether some cycle did not reach its aim
    converged: Array
    done: Array


def gmres(matrix: Map, precondition: Map, b: Array, unit_of: Map, tolerance: float) -> Array:
    """The x with `matrix(x) = b`, to a relative tolerance or to rounding. NaN if none is found.

    `precondition` is a rough inverse. `unit_of(|x|)` gives the unit in which each entry counts,
    and the tolerance is on the root mean square in those units.
    """
    real = np.finfo(b.dtype)

    def cycle(old: _Progress) -> _Progress:
        defect = precondition(b - matrix(old.x))
        unit = unit_of(jnp.abs(old.x) + jnp.abs(defect))
        least = jnp.where(old.fell_short, real.eps**_LEAST_UNIT * unit.max(0, keepdims=True), 0)
        unit = jnp.maximum(unit, jnp.maximum(least, real.tiny / real.eps))
        error = _length(defect / unit) / b.size**0.5
        aim = jnp.where(old.done, 1, jnp.maximum(tolerance / error, real.eps**_DEEPEST_CYCLE))
        step, left = _minimise(lambda v: precondition(matrix(v * unit)) / unit, defect / unit, aim)
        reached = left <= aim
        stuck = old.fell_short & ~reached & (left > _STUCK)
        converged = (error * left <= tolerance) | (reached & (error > _STALLED * old.error))
        converged = jnp.where(old.done, old.converged, converged)
        return _Progress(
            x=jnp.where(old.done, old.x, old.x + step * unit),
            cycles=old.cycles + 1,
            error=jnp.where(reached, error, np.inf),
            fell_short=old.fell_short | ~reached,
            converged=converged,
            done=old.done | converged | jnp.isnan(left) | stuck,
        )

    no = jnp.array(False)
    first = _Progress(
        x=jnp.zeros_like(b),
        cycles=jnp.int32(0),
        error=jnp.array(np.inf, real.dtype),
        fell_short=no,
        converged=no,
        done=no,
    )
    last = while_loop(lambda x: batch_any(~x.done) & (x.cycles < _MOST_CYCLES), cycle, first)
    return jnp.where(last.converged, last.x, jnp.nan)


class _Arnoldi(NamedTuple):
    steps: Array
    basis: Array  # (_BASIS + 1, *shape), orthonormal
    images: Array  # (_BASIS, _BASIS + 1): the matrix times each vector, in that basis
    spanning: Array  # of that shape too: orthonormal, and the first k span the first k images
    normal: Array  # the unit vector that is normal to all images. Its first entry is what is left.


def _minimise(matrix: Map, b: Array, aim: Array) -> tuple[Array, Array]:
    """The best x in the span of b, `matrix(b)` and so on, and its residual as a share of b."""
    length, places = _length(b), np.arange(_BASIS + 1)

    def extend(old: _Arnoldi) -> _Arnoldi:
        steps, new = old.steps + 1, places == old.steps + 1
        vector, image = _orthogonal(old.basis, steps, matrix(read(old.basis, old.steps)))
        # A Givens rotation of the normal and the new axis, so that one of them spans the image.
        along, rest = jnp.vdot(image, old.normal), _length(vector)
        radius = jnp.hypot(jnp.abs(along), rest)
        spanning = jnp.where(new, rest, along.conj() * old.normal) / radius
        normal = jnp.where(new, -along, rest * old.normal) / radius
        # In a batch, a member that has reached its aim takes no more steps.
        active = jnp.abs(old.normal[0]) > aim
        image = jnp.where(new, rest, image)
        return _Arnoldi(
            steps=steps,
            basis=write(old.basis, steps, _quotient(vector, rest)),
            images=write(old.images, old.steps, jnp.where(active, image, new)),
            spanning=write(old.spanning, old.steps, jnp.where(active, spanning, new)),
            normal=jnp.where(active, normal, old.normal),
        )

    def more(state: _Arnoldi) -> Array:
        return (state.steps < _BASIS) & batch_any(jnp.abs(state.normal[0]) > aim)

    basis = jnp.zeros((_BASIS + 1, *b.shape), b.dtype).at[0].set(_quotient(b, length))
    unused = jnp.eye(_BASIS, _BASIS + 1, 1, b.dtype)
    first = _Arnoldi(jnp.int32(0), basis, unused, unused, normal=jnp.asarray(places == 0, b.dtype))
    last = while_loop(more, extend, first)

    rows = last.spanning.conj()
    triangle, load = rows @ last.images.T, rows[:, :1] * length
    shares = lax.linalg.triangular_solve(triangle, load, left_side=True)[:, 0]
    x = _combined(last.basis, last.steps, shares)
    return x, jnp.where(jnp.isfinite(length), jnp.abs(last.normal[0]), jnp.nan)


@with_loops()
def _orthogonal(basis: Array, count: Array, vector: Array) -> tuple[Array, Array]:
    """The vector less its parts along the first `count` of the basis, and the sizes of those."""

    def in_turn(basis: Array, count: Array, vector: Array) -> tuple[Array, Array]:
        def project(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (vector, shares), earlier = state, read(basis, i)
            share = _dot(earlier, vector)
            return vector - share * earlier, write(shares, i, share)

        return lax.fori_loop(0, count, project, (vector, jnp.zeros(len(basis), basis.dtype)))

    def at_once(basis: Array, _: Array, vector: Array) -> tuple[Array, Array]:
        shares = jnp.zeros(len(basis), basis.dtype)
        for _pass in range(2):  # the second removes what the rounding of the first has left
            parts = jnp.tensordot(basis.conj(), vector, vector.ndim)
            vector, shares = vector - jnp.tensordot(parts, basis, 1), shares + parts
        return vector, shares

    return lax.platform_dependent(basis, count, vector, cpu=in_turn, default=at_once)


@with_loops()
def _combined(basis: Array, count: Array, shares: Array) -> Array:
    """The sum of the basis, each vector times its share. Only the first `count` have one."""

    def in_turn(basis: Array, count: Array, shares: Array) -> Array:
        def add(i: Array, x: Array) -> Array:
            return x + read(shares, i) * read(basis, i)

        return lax.fori_loop(0, count, add, jnp.zeros_like(basis[0]))

    def at_once(basis: Array, _: Array, shares: Array) -> Array:
        return jnp.tensordot(shares, basis[:-1], 1)

    return lax.platform_dependent(basis, count, shares, cpu=in_turn, default=at_once)


def _dot(a: Array, b: Array) -> Array:
    """On a CPU, `jnp.vdot` of long vectors is several times slower."""
    return reduced(Total((a.conj() * b).sum(axis=0).ravel()))[0]


def _length(x: Array) -> Array:
    return jnp.sqrt(_dot(x, x).real)


def _quotient(x: Array, size: Array) -> Array:
    return x / jnp.where(size == 0, 1, size)
