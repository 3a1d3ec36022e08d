"""Where the ranks of a reduced equation change."""

import functools
import math

import jax.numpy as jnp
from jax import Array

from .._backend.reductions import Largest, reduced
from .._backend.small_matrices import some
from .._equation.status import Check, Status
from .elimination import noise_level
from .reduction import Round


def nonfinite(samples: Array) -> Array:
    """The points, along the last axis, at which some entry is NaN or infinite."""
    present = ~jnp.isfinite(samples)
    while present.ndim > 1:
        present = some(present, 0)
    return present


def finite_points(rounds: list[Round], t: Array) -> Array:
    """The times at which the data are finite, so that ranks mean something."""
    unsound = nonfinite(rounds[0].rows.matrix) | nonfinite(rounds[-1].rows.matrix)
    return jnp.broadcast_to(~unsound, t.shape)


def generic_ranks(rounds: list[Round], finite: Array) -> Array:
    """Ranks only drop at special points, so take the highest, round by round."""
    ranks, generic = [], finite
    for one in rounds:
        ranks.append(jnp.max(jnp.where(generic, one.elimination.rank, 0)))
        generic &= one.elimination.rank == ranks[-1]
    return jnp.stack(ranks)


def opposite(x: Array, y: Array) -> Array:
    """Whether x and y have opposite signs. Complex numbers must point in opposite directions."""
    return (jnp.sign(x) * jnp.sign(y).conj()).real < noise_level(x.dtype) - 1


def determinant_dips(rounds: list[Round], share: float) -> Array:
    """Whether the last round's determinant is somewhere below this share of its largest size."""
    logs = rounds[-1].elimination.log_determinant
    highest, less_lowest = reduced(Largest(logs), Largest(-logs))
    return highest + less_lowest > -math.log(share)


def structure_changes(rounds: list[Round], ranks: Array, t: Array) -> list[Check]:
    """Where, at or between the increasing times t, the ranks are not the generic ones."""
    first, last = rounds[0].elimination, rounds[-1].elimination
    finite = finite_points(rounds, t)
    differs = [finite & (one.elimination.rank != ranks[j]) for j, one in enumerate(rounds)]

    def following(x: Array) -> Array:
        return jnp.concatenate([x[..., 1:], x[..., -1:]], axis=-1)

    crosses = opposite(last.determinant, following(last.determinant))
    here, there = jnp.abs(last.determinant), jnp.abs(following(last.determinant))
    share = here / (here + there)
    root = t + (following(t) - t) * jnp.where(crosses & (share < 1), share, 0)
    checks = [Check(Status.INDEX_CHANGE, functools.reduce(jnp.logical_or, differs, crosses), root)]
    if first.rank.shape[-1] > 1:
        pivot_crosses = some(some(opposite(first.pivots, following(first.pivots)), 0), 0)
        of_A = pivot_crosses | (ranks[0] == len(first.pivots))
        checks.insert(0, Check(Status.RANK_CHANGE, differs[0] | (crosses & of_A), root))
    return checks
