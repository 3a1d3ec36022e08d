"""Looking for a mode that grows, and is too fast for the mesh.

Where y is at rest the elements grow wide, and both solves damp whatever oscillates faster than they
can follow. If such a mode turns unstable, nothing on the mesh shows it. So the equation is frozen
at some times of the finished march, and Newton's method seeks the rates λ at which its transform,
∂F/∂y + k̂(λ) ∂g/∂y, is singular. It sets out from each octave of frequencies that the mesh misses.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.fusion import stored, stored_together
from .._backend.loops import batch_any, read, repeat, while_loop, write
from .._backend.reductions import any_of, least, most
from .._backend.small_matrices import magnitude, total
from .._element.discretisation import Discretisation
from .._element.mesh import element_containing
from .._equation.readings import may_break
from .._equation.status import INACCURATE, Status, fault, first_fault
from .._galerkin.basis import lagrange_values
from .._history.transforms import domain_of, kernel_transform
from .._linear.kinds import kind_of_jacobian
from .._linear.operator import FOLLOWED
from .verdict import Outcome

# Starting rates in one octave. Only on the imaginary axis does a long delay show.
_STARTS = np.array([1j, 1.41j, 0.9 + 0.9j])
_MOST_OCTAVES, _MOST_STEPS = 40, 10
_RANGE = 0.85, 3  # a start gives up once its rate has left these multiples of the frequency
_LONGEST_STEP = 0.5  # as a share of the rate. A start that wants twice as much is near no root.
_SETTLED = 1e-3  # after a step of this share of the rate, the root is right to about its square
_LEAST_GROWTH = 2e-5  # a real part below this share of the rate may be the error of the root
# An error that was within the share of one element exceeds the tolerance if it grows by e**this.
_HARMFUL_GROWTH = 1
# A mode that grows by eps**this ruins even a mesh that follows it. The bound on growth is generous.
_INCURABLE = -3
# Smooth data excite a mode less, by e**this, for each radian beyond those that an element follows.
_SMOOTHNESS = 0.1

_SEEKING, _FOUND, _LOST = range(3)


class _Frozen(NamedTuple):
    """The equation at some times. Each field has those along its first axis."""

    t: Array
    y: Array
    width: Array  # of the element there


class _Found(NamedTuple):
    rightmost: Array  # the largest real part of a root at each time
    fastest: Array  # the largest size of a root that grows
    slowest: Array


def with_unseen_growth(system: Discretisation, outcome: Outcome) -> Outcome:
    """The outcome, with the status UNSTABLE if its mesh has damped a mode that grows."""
    equation, verdict = system.equation, outcome.verdict
    if verdict.fastest_mode is None:
        return outcome
    (edges, count), reach = outcome.mesh, verdict.fastest_mode
    solved = (edges[count] == edges[-1]) & (
        ~verdict.fault.present | verdict.fault.among(INACCURATE)
    )
    # A member that has failed a trial already must not keep its chunk searching.
    solved &= ~(
        verdict.fault.present if system.is_trial else verdict.fault.among({Status.MAX_ELEMENTS})
    )
    if not system.method.graded:  # one element is only a first try, and a mesh will be searched
        doubt = fault(Status.TOLERANCE_NOT_MET, reach > 0, equation.t0)
        return outcome._replace(verdict=verdict._replace(fault=first_fault(verdict.fault, doubt)))

    frozen = _frozen(system, outcome)
    # A solution that is exactly zero has nothing to grow from.
    found = _search(system, frozen, jnp.where(solved & any_of(verdict.error > 0), reach, 0))
    sizes = _unseen_sizes(system, frozen, found)
    harmful = (sizes > _HARMFUL_GROWTH) & (found.fastest > 0)
    # Where rounding has taken every digit, the equation was frozen at values that mean nothing.
    swamped = verdict.fault.among({Status.ROUNDING}) & verdict.coarse
    harmful &= ~swamped | (frozen.t <= verdict.good_until)
    unstable, first = any_of(harmful), least(jnp.where(harmful, frozen.t, equation.t1))
    before = most(jnp.where(frozen.t < first, frozen.t, equation.t0))
    curable = most(sizes) < _INCURABLE * float(np.log(equation.eps))
    unstable, first, before, curable = stored_together(
        (unstable, first, before, curable), equation.real
    )
    verdict = verdict._replace(
        fault=first_fault(fault(Status.UNSTABLE, unstable, first), verdict.fault),
        error=jnp.where(unstable, np.inf, verdict.error),
        excess=jnp.where(unstable, np.inf, verdict.excess),
        good_until=jnp.where(unstable, jnp.minimum(before, verdict.good_until), verdict.good_until),
        improvable=jnp.where(unstable, curable, verdict.improvable),
        fastest_mode=found.fastest,
    )
    return outcome._replace(verdict=verdict)


def _unseen_sizes(system: Discretisation, frozen: _Frozen, found: _Found) -> Array:
    """The logarithm of the most that the mode may be at each time, in units of the tolerance.

    It may be as large as the tolerance wherever the mesh follows it, or the data can be rough.
    From there it fades or grows, at the larger of its rates at the two ends of each stretch.
    """
    followed = FOLLOWED * system.method.auditor.n
    missed = jnp.maximum(found.slowest * frozen.width - followed, 0)
    # A root that fades half as fast as the search reaches would have been found.
    unfound = -domain_of(system.equation).fastest_fading / 2 * found.slowest
    rates = jnp.maximum(found.rightmost, jnp.where(missed > 0, unfound, 0))
    rates = jnp.maximum(rates, jnp.append(0, rates[:-1]))
    count = len(frozen.t)
    earlier = np.tri(count, dtype=bool)
    gains = rates * jnp.diff(frozen.t, prepend=system.equation.t0[None])
    growth = jnp.where(earlier, gains[None], 0).sum(axis=1)
    seeds = 0 if may_break(system.equation) else -_SMOOTHNESS * missed
    return growth + jnp.where(earlier, (seeds - growth)[None], 0).max(axis=1, initial=0)


def _frozen(system: Discretisation, outcome: Outcome) -> _Frozen:
    equation, scheme, (edges, count) = system.equation, system.method.main, outcome.mesh
    if equation.linear and equation.convolution and not callable(equation.A):  # it never changes
        y = jnp.zeros((1, equation.size), equation.dtype)
        return _Frozen(equation.t1[None], y, most(jnp.diff(edges))[None])
    times = kind_of_jacobian(equation).mode_search().times
    # The times are even in the mean of two clocks, one of which counts elements.
    clock = (edges / equation.length + jnp.arange(len(edges), dtype=edges.dtype) / count) / 2
    readings = scheme.cast((np.arange(times) + 0.99) / times)
    number = element_containing(clock, jnp.asarray(readings))
    x = (readings - clock[number]) / (clock[number + 1] - clock[number])
    start, width = edges[number], edges[number + 1] - edges[number]
    basis = lagrange_values(x, scheme.nodes) @ scheme.to_values.T
    y = (outcome.coefficients[number] * basis[:, None]).sum(axis=-1)
    return _Frozen(equation.t0 + (start + x * width), y, width)


def _search(system: Discretisation, frozen: _Frozen, reach: Array) -> _Found:
    """Try each start at each time, in every octave up to the frequency `reach`."""
    equation, followed = system.equation, FOLLOWED * system.method.auditor.n
    starts = np.append(_STARTS, _STARTS.conj()) if equation.dtype.kind == "c" else _STARTS
    starts = starts.astype(np.result_type(equation.real, np.complex64))
    radians, times = domain_of(equation).fewest_radians, len(frozen.t)
    lowest = jnp.maximum(followed / most(frozen.width), radians / equation.length)
    octaves = jnp.int32(jnp.clip(jnp.ceil(jnp.log2(reach / lowest)), 0, _MOST_OCTAVES))
    pairs = (
        jax.tree.map(lambda x: jnp.repeat(x, len(starts), axis=0), frozen),
        np.tile(starts, times),
    )
    turns = 1 if kind_of_jacobian(equation).mode_search().at_once else times * len(starts)
    pairs = jax.tree.map(lambda x: jnp.reshape(x, (turns, -1, *x.shape[1:])), pairs)

    def sweep(turn: Array, active: Array, found: Array) -> Array:
        group = turn % turns if turns > 1 else 0
        (here, start), frequency = (
            read(pairs, group),
            lowest * 2 ** (turn // turns).astype(equation.real),
        )
        wanted = active & (2 * frequency * here.width > followed)
        if any(term.uses_t and term.uses_s for term in equation.terms):
            wanted &= frequency * (here.t - equation.t0) >= radians
        roots = _roots(system, here, frequency * start, frequency, wanted)
        sizes = jnp.abs(roots)
        missed, rates = sizes * here.width > followed, roots.real - _LEAST_GROWTH * sizes
        counts = jnp.stack([missed, missed & (rates > 0), missed & (rates > 0)])
        new = jnp.where(counts, jnp.stack([rates, sizes, -sizes]), -np.inf)
        return write(found, group, jnp.maximum(read(found, group), new))

    nothing = jnp.full((turns, 3, times * len(starts) // turns), -np.inf, equation.real)
    found = jnp.swapaxes(repeat(octaves * turns, sweep, nothing), 0, 1).reshape(3, times, -1)
    rightmost, fastest, slowest = found.max(axis=-1)
    return _Found(rightmost, jnp.max(fastest, initial=0), -most(slowest))


def _roots(
    system: Discretisation, frozen: _Frozen, first: Array, frequency: Array, wanted: Array
) -> Array:
    """The root nearest to each first rate, by inverse iteration, or zero if none is near."""
    equation = system.equation
    solve = kind_of_jacobian(equation).mode_solver(equation, frozen.t, frozen.y)

    # The state is one array, so that one kernel makes it: a stage, the rate, and the mode's shape.
    def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        steps, state = carry
        stage, rate, shape = state[:, 0].real, state[:, 1], state[:, 2:]
        # The slope is taken in the logarithm of the rate, so that it has the units of the value.
        transform = functools.partial(kernel_transform, system, frozen.t, frequency=frequency)
        value, slope = jax.jvp(transform, (rate,), (rate,))
        image = solve(value, slope, shape)
        overlap = total(shape.conj() * image, 1)
        step = stored(-total((shape.conj() * shape).real, 1) / overlap)
        size = magnitude(step)
        aim = rate * (1 + step * jnp.minimum(1, _LONGEST_STEP / size))
        leftmost = -domain_of(equation).fastest_fading * frequency
        moved = lax.complex(jnp.maximum(aim.real, leftmost), aim.imag)
        reach = jnp.square(moved.real / frequency) + jnp.square(moved.imag / frequency)
        lost = ~(size < 2 * _LONGEST_STEP) | (reach < _RANGE[0] ** 2) | (reach > _RANGE[1] ** 2)
        lost |= magnitude(moved - rate) < _SETTLED * frequency
        # The first turn only finds the shape, unless there is none to find.
        moves = (stage == _SEEKING) & ((steps > 0) | (equation.size == 1))
        following = jnp.where(size < _SETTLED, _FOUND, jnp.where(lost, _LOST, _SEEKING))
        parts = jnp.where(moves, following, stage), jnp.where(moves, moved, rate)
        unit = magnitude(image).max(axis=1, keepdims=True)
        return steps + 1, jnp.concatenate([jnp.stack(parts, axis=1), image / unit], axis=1)

    def more(carry: tuple[Array, Array]) -> Array:
        return batch_any(any_of(carry[1][:, 0].real == _SEEKING)) & (carry[0] < _MOST_STEPS)

    generic = 1 + 0.9 * jnp.cos(jnp.arange(equation.size, dtype=equation.real) ** 2)
    head = jnp.stack([jnp.where(wanted, _SEEKING, _LOST) + 0 * first, first], axis=1)
    start = jnp.concatenate([head, generic[None] + 0 * first[:, None]], axis=1)
    last = while_loop(more, improve, (jnp.int32(0), start))[1]
    return jnp.where(last[:, 0].real == _FOUND, last[:, 1], 0)
