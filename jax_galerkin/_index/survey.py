"""A look at the equation before it is solved: its scales, ranks, index and consistency."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.fusion import stored, stored_together
from .._backend.small_matrices import largest, product, some, total
from .._equation.equation import Equation, confine
from .._equation.status import Fault, Sighting, Status, fault, first_fault, gravest
from .elimination import noise_level
from .reduction import Round, Scales, combine, finite_size, reduce, second_kind_weights

# Both ends, and places between them that are no simple fractions, where data are often special.
_PLACES = np.array([0.0, 0.0637, 0.1913, 0.3571, 0.5279, 0.6949, 0.8563, 1.0])


class Survey(NamedTuple):
    scales: Scales
    ranks: Array  # (rounds + 1,): of A, and after each round
    used: Array  # (rounds + 1, r): the rows of each derivative that the reduced equation uses
    start: Array  # (r,): y(t0), or NaN where the equation does not give it
    consistent: Array
    fault: Fault  # one that rules out a solve
    crossing: Fault  # a change of structure, which the nodes of a solve locate better


def survey(equation: Equation) -> Survey:
    r, t0 = equation.size, equation.t0
    t = confine(t0 + equation.length * _PLACES.astype(equation.real), t0, equation.t1)
    lag = jnp.minimum(t - t0, equation.length / 16)[:, None] * np.array([0, 1], equation.real)
    s = confine(t[:, None] - lag, t0, t[:, None])
    kernel = stored(equation.sample_kernel(t, s, lag)[0])
    scales = _scales(equation, equation.sample_A(t), kernel)
    rhs = list(stored(jnp.stack(equation.sample_rhs(t, equation.rounds)))[:, :, None])
    unbounded = some(some(jnp.isinf(kernel[..., 0]), 0), 0) & ~broken(kernel[..., 1])
    unbounded = jnp.all(unbounded[1:])
    entry = first_fault(
        fault(Status.BAD_INTERVAL, ~(jnp.isfinite(equation.length) & (equation.length > 0)), t0),
        fault(Status.BAD_ALPHA, _bad_alpha(equation), t0),
        fault(Status.SINGULAR_KERNEL, unbounded, t0),
    )
    if equation.A is None:
        full, used = jnp.full(1, r, jnp.int32), jnp.ones((1, r), bool)
        none = fault(Status.SUCCESS, False, t0)
        return Survey(scales, full, used, rhs[0][:, 0, 0], jnp.array(True), entry, none)

    rounds = reduce(equation, scales, t)
    sound = _sound(rounds, t)
    ranks = _generic_ranks(rounds, sound)
    consistent = _consistent(rounds, rhs)
    weights = second_kind_weights(rounds)
    known = ranks[-1 if equation.alpha is None else 0] == r
    crossing = gravest(structure_changes(rounds, ranks, t), t0, equation.t1)
    hopeless = ~jnp.any(sound)
    seen = Survey(
        scales=scales,
        ranks=ranks,
        used=jnp.stack([jnp.any(some(weight != 0, 0), axis=-1) for weight in weights]),
        start=jnp.where(known, combine(weights, rhs)[:, 0, 0], jnp.nan),
        consistent=consistent,
        fault=first_fault(
            entry,
            fault(Status.NONFINITE_A, hopeless & broken(rounds[0].rows.matrix)[0], t0),
            fault(Status.NONFINITE_KERNEL, hopeless, t0),
            fault(Status.INDEX_TOO_LOW, ranks[-1] < r, t0),
            fault(Status.INCONSISTENT, ~consistent & ~crossing.found, t0),
        ),
        crossing=crossing,
    )
    verdicts = stored_together((seen.fault, seen.crossing), equation.real)
    return seen._replace(fault=verdicts[0], crossing=verdicts[1])


def structure_changes(rounds: list[Round], ranks: Array, t: Array) -> list[Sighting]:
    """Where, at or between the increasing times t, the ranks are not the generic ones."""
    first, last = rounds[0].elimination, rounds[-1].elimination
    sound = _sound(rounds, t)
    differs = [sound & (one.elimination.rank != ranks[j]) for j, one in enumerate(rounds)]

    def following(x: Array) -> Array:
        return jnp.concatenate([x[..., 1:], x[..., -1:]], axis=-1)

    # What changes sign has passed through zero. A complex number must turn right round.
    def reverses(x: Array) -> Array:
        return (jnp.sign(x) * jnp.sign(following(x)).conj()).real < noise_level(x.dtype) - 1

    crosses = reverses(last.determinant)
    here, there = jnp.abs(last.determinant), jnp.abs(following(last.determinant))
    share = here / (here + there)
    root = t + (following(t) - t) * jnp.where(crosses & (share < 1), share, 0)
    sightings = [
        Sighting(Status.INDEX_CHANGE, functools.reduce(jnp.logical_or, differs, crosses), root)
    ]
    if first.rank.shape[-1] > 1:
        of_A = some(some(reverses(first.pivots), 0), 0) | (ranks[0] == len(first.pivots))
        sightings.append(Sighting(Status.RANK_CHANGE, differs[0] | (crosses & of_A), root))
    return sightings


def _bad_alpha(equation: Equation) -> Array | bool:
    alpha = equation.alpha
    return False if alpha is None else ~jnp.all((alpha >= 0) & (alpha < 1))


def broken(samples: Array) -> Array:
    """The points, along the last axis, at which some entry is NaN or infinite."""
    present = ~jnp.isfinite(samples)
    if present.size > 4 * present.shape[-1]:
        return jnp.any(present, axis=range(present.ndim - 1))
    while present.ndim > 1:
        present = some(present, 0)
    return present


def _sound(rounds: list[Round], t: Array) -> Array:
    """The times at which the data are finite, so that ranks mean something."""
    unsound = broken(rounds[0].rows.matrix) | broken(rounds[-1].rows.matrix)
    return jnp.broadcast_to(~unsound, t.shape)


def _generic_ranks(rounds: list[Round], sound: Array) -> Array:
    """Ranks only drop at special times, so take the highest, round by round."""
    ranks, generic = [], sound
    for one in rounds:
        ranks.append(jnp.max(jnp.where(generic, one.elimination.rank, 0)))
        generic &= one.elimination.rank == ranks[-1]
    return jnp.stack(ranks)


def _consistent(rounds: list[Round], rhs: list[Array]) -> Array:
    """Whether W f = 0 at t0 in every round. Differentiation forgets these conditions."""
    # f(t0) is often a difference of terms that only later values reveal. Much later values
    # count for less, so that a growing f cannot hide a mismatch.
    discount = np.where(np.arange(len(_PLACES)) < 3, 1, 1e-3).astype(
        rounds[0].rows.matrix_size.dtype
    )
    sizes = list(jnp.max(finite_size(jnp.stack(rhs)) * discount, axis=-1, keepdims=True))
    consistent = jnp.array(True)
    for rows, elimination in rounds[:-1]:
        value = combine([w[..., :1] for w in rows.weights], [f[..., :1] for f in rhs])
        size = functools.reduce(
            jnp.add, map(product, [w[..., :1] for w in rows.weight_sizes], sizes)
        )
        mismatch = jnp.abs(combine([elimination.projector[..., :1]], [value]))
        allowed = 8 * noise_level(value.dtype) * product(elimination.projector_size[..., :1], size)
        consistent &= ~some(mismatch > allowed, 0)[0, 0]
    return consistent


def _scales(equation: Equation, A: Array, kernel: Array) -> Scales:
    A, kernel = finite_size(A), largest(finite_size(kernel), 3)

    def floor(size: Array) -> Array:
        """The least over time of the largest nearby: safe from both isolated zeros and growth."""
        if size.shape[-1] == 1:
            return size[..., 0]
        return jnp.maximum(jnp.maximum(size[..., :-2], size[..., 1:-1]), size[..., 2:]).min(-1)

    A, kernel = floor(A), floor(kernel)
    return Scales(A, kernel, _units(A + equation.length * kernel))


def _units(size: Array) -> Array:
    """Column scales that balance the logarithms of the nonzero entries against the row scales."""
    r = len(size)
    if r == 1:
        return jnp.ones(1, size.dtype)
    present = (size > 0) & jnp.isfinite(size)
    logs = jnp.log(jnp.where(present, size, 1))

    def mean(x: Array, axis: int) -> Array:
        count = total(present.astype(x.dtype), axis)
        return total(jnp.where(present, x, 0), axis) / jnp.maximum(count, 1)

    def sweep(_: int, columns: Array) -> Array:
        return -mean(logs - mean(logs + columns, 1)[:, None], 0)

    # Two sweeps settle any pattern of two columns.
    start = jnp.zeros(r, size.dtype)
    columns = sweep(0, sweep(0, start)) if r == 2 else lax.fori_loop(0, 4 * r, sweep, start)
    return jnp.exp(columns - (largest(columns, 0) - largest(-columns, 0)) / 2)
