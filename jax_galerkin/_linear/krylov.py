"""GMRES: solving with a matrix that is known only by what it does to a vector.

The version in `jax.scipy` measures all components in one unit, and projects on its whole basis at
every step, however little of it is filled. The solves here mostly take four steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.loops import batch_any, read, while_loop, write
from .._backend.reductions import Total, reduced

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
    normal: Array  # the unit vector that is normal to all images. Its first entry is what is left.


def _minimise(matrix: Map, b: Array, aim: Array) -> tuple[Array, Array]:
    """The best x in the span of b, `matrix(b)` and so on, and its residual as a share of b."""
    length, places = _length(b), np.arange(_BASIS + 1)

    def extend(old: _Arnoldi) -> _Arnoldi:
        def project(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            i, vector, image = state
            earlier = read(old.basis, i)
            share = _dot(earlier, vector)
            return i + 1, vector - share * earlier, jnp.where(places == i, share, image)

        start = jnp.int32(0), matrix(read(old.basis, old.steps)), jnp.zeros_like(old.normal)
        steps, vector, image = while_loop(lambda state: state[0] <= old.steps, project, start)
        rest = _length(vector)
        normal = jnp.where(places == steps, -jnp.vdot(image, old.normal), rest * old.normal)
        # In a batch, a member that has reached its aim takes no more steps.
        active = jnp.abs(old.normal[0]) > aim
        image = jnp.where(places == steps, rest, image)
        return _Arnoldi(
            steps=steps,
            basis=write(old.basis, steps, _quotient(vector, rest)),
            images=write(old.images, old.steps, jnp.where(active, image, places == steps)),
            normal=jnp.where(active, normal / _length(normal), old.normal),
        )

    def more(state: _Arnoldi) -> Array:
        return (state.steps < _BASIS) & batch_any(jnp.abs(state.normal[0]) > aim)

    basis = jnp.zeros((_BASIS + 1, *b.shape), b.dtype).at[0].set(_quotient(b, length))
    unused = jnp.eye(_BASIS, _BASIS + 1, 1, b.dtype)
    normal = jnp.asarray(places == 0, b.dtype)
    last = while_loop(
        more, extend, _Arnoldi(steps=jnp.int32(0), basis=basis, images=unused, normal=normal)
    )
    q, r = jnp.linalg.qr(last.images.T)
    shares = lax.linalg.triangular_solve(r, q[0, :, None].conj() * length, left_side=True)[:, 0]

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        i, x = state
        return i + 1, x + read(shares, i) * read(last.basis, i)

    x = while_loop(lambda state: state[0] < last.steps, add, (jnp.int32(0), jnp.zeros_like(b)))[1]
    return x, jnp.where(jnp.isfinite(length), jnp.abs(last.normal[0]), jnp.nan)


def _dot(a: Array, b: Array) -> Array:
    """On a CPU, `jnp.vdot` of long vectors is several times slower."""
    return reduced(Total((a.conj() * b).sum(axis=0).ravel()))[0]


def _length(x: Array) -> Array:
    return jnp.sqrt(_dot(x, x).real)


def _quotient(x: Array, size: Array) -> Array:
    return x / jnp.where(size == 0, 1, size)
