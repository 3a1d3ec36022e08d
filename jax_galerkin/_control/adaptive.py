"""A march that chooses its own elements.

The auditing scheme does this, because its nodes reach the edges and its top coefficients show
what the first scheme will miss. It controls the error that each element adds. Whether their sum
is small enough is judged afterwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import pack, stored, stored_together
from .._backend.loops import select, until, write
from .._equation.status import Fault, Status, fault, first_fault
from .._index.survey import Survey
from .._marching.audit import Audit, tail
from .._marching.element import Discretisation, element_at
from .._marching.history import history
from .._marching.march import March, Reporter, empty_march, solve_element
from .._marching.mesh import Mesh
from .._marching.step import LocalSystem, blame_overflow, factors_of, local_system
from .._marching.tolerance import Tolerance, ratio

_TRIALS_PER_ELEMENT = 4


class Effort(NamedTuple):
    """How hard a march tries."""

    share: Array  # of the tolerance, for the error that one element adds
    widest: Array


class Sizes(NamedTuple):
    """The largest seen so far."""

    solution: Array
    noise: Array
    rows: Array


class Trial(NamedTuple):
    width: Array
    excess: Array  # error over what is allowed


class Controller(NamedTuple):
    elements: Array
    start: Array
    width: Array  # of the next trial
    declared: Array  # whether `start` is t0 or a breakpoint
    left_value: Array  # y at `start`, or NaN if it may jump there
    sizes: Sizes
    accepted: Trial  # the last one
    rejected: Trial  # the last one since then, or zeros
    trials: Array
    fault: Fault
    shortfall: Fault  # the first element that had to be kept although it was not good enough
    done: Array


def adapt(
    system: Discretisation,
    survey: Survey,
    stops: Array,
    tolerance: Tolerance,
    effort: Effort,
    capacity: int,
    skip: Array,
    report: Reporter | None,
) -> tuple[Mesh, March, Fault, Fault]:
    """The mesh, the audit on it, a fault that ended it, and where the elements fell short."""
    scheme, equation = system.scheme, system.equation
    length = equation.length

    def attempt(state: tuple[list[Array], Array, March]) -> tuple[list[Array], Array, March]:
        control, edges, done = unpack(state[0]), *state[1:]
        index = jnp.minimum(control.elements, capacity - 1)
        last_chance = (index == capacity - 1) | (
            control.trials > _TRIALS_PER_ELEMENT * capacity + 200
        )
        stop = jnp.min(jnp.where(stops > control.start, stops, length))
        end = stored(jnp.where(last_chance, length, _end(control.start, control.width, stop)))
        element = element_at(system, control.start, end, (control.declared, end >= stop))
        past, graded = history(system, element, index, edges, done.coefficients)
        local = local_system(system, element, graded)
        factors = factors_of(system, local.matrix)
        result, found = solve_element(
            system, element, index, local, factors, past, survey.ranks, True
        )
        # A rejected trial is written too, where the next one will overwrite it.
        place = jnp.where(control.done, capacity, index)
        done = write(done, place, result)
        found = blame_overflow(found, done.coefficients, index)
        assert result.audit is not None
        values = result.coefficients[0] @ scheme.to_values

        excess, sizes = _judge(system, control, values, result.audit, tolerance, effort)
        excess = jnp.where(_outgrows(system, local), jnp.maximum(excess, 2.0**scheme.n), excess)
        excess = jnp.where(found.found | (end > stop), jnp.inf, excess)
        excess, found = stored_together((excess, found), scheme.dtype)
        trial = Trial(element.width, excess)
        narrowest = _narrowest(system, control.start)
        # Closing in on a fault keeps the solution up to it, and steps over a lone bad point.
        fatal = found.found & (
            last_chance | (element.width <= 1e-3 * control.start + 1e-9 * length)
        )
        accept = ~found.found & ((excess <= 1) | last_chance | (element.width <= 1.5 * narrowest))
        cause = jnp.where(last_chance, Status.MAX_ELEMENTS.value, Status.ROUGH_DATA.value)
        shortfall = Fault(
            jnp.where(accept & (excess > 1), cause, 0).astype(jnp.int32), element.t[0]
        )

        moved = control._replace(
            elements=control.elements + 1,
            start=end,
            width=_after_success(scheme.n, control, trial),
            declared=end >= stop,
            left_value=jnp.where(end >= stop, jnp.nan, values[:, -1]),
            sizes=sizes,
            accepted=trial,
            rejected=Trial(zero, zero),
            shortfall=first_fault(control.shortfall, shortfall),
            done=end >= length,
        )
        stayed = control._replace(
            width=_after_failure(scheme.n, control, trial),
            sizes=_with_hints(system, control.sizes, values, result.audit, found),
            rejected=trial,
            fault=select(fatal, found, control.fault),
            done=fatal,
        )
        new = select(accept, moved, stayed)
        new = new._replace(
            width=jnp.clip(new.width, _narrowest(system, new.start), effort.widest),
            trials=control.trials + 1,
        )
        if report is not None:
            report(control.trials, new.start / length)
        edges = write(edges, place + 1, jnp.where(accept & ~control.done, end, length))
        packed = pack(select(control.done, control, new), scheme.dtype)[0]
        return packed, edges, done

    zero, none = jnp.zeros_like(length), fault(Status.SUCCESS, False, equation.t0)
    control = Controller(
        elements=jnp.int32(0),
        start=zero,
        width=jnp.minimum(length, effort.widest),
        declared=jnp.array(True),
        left_value=survey.start,
        sizes=Sizes(*[jnp.zeros(equation.size, scheme.dtype)] * 3),
        accepted=Trial(zero, zero),
        rejected=Trial(zero, zero),
        trials=jnp.int32(0),
        fault=none,
        shortfall=none,
        done=skip,
    )
    packed, unpack = pack(control, scheme.dtype)
    # The place after the last takes the writes of members of a batch that have finished.
    edges = jnp.where(jnp.arange(capacity + 2) > 0, length, 0)
    state = (packed, edges, empty_march(system, capacity + 1))
    packed, edges, done = until(lambda state: unpack(state[0]).done, attempt, state)
    control = unpack(packed)
    return Mesh(edges[:-1], control.elements), done, control.fault, control.shortfall


def _end(start: Array, width: Array, stop: Array) -> Array:
    """Stretch or halve the last steps before an anchor, so that no sliver is left."""
    left = stop - start
    return jnp.where(left <= 1.05 * width, stop, start + jnp.minimum(width, left / 2))


def _narrowest(system: Discretisation, start: Array) -> Array:
    floor = float(jnp.finfo(start.dtype).tiny) ** 0.6 * system.equation.length
    return jnp.maximum(32 * system.scheme.eps * start, floor)


def _judge(
    system: Discretisation,
    control: Controller,
    values: Array,
    audit: Audit,
    tolerance: Tolerance,
    effort: Effort,
) -> tuple[Array, Sizes]:
    """The element's error over what is allowed, and the sizes if it is kept."""
    scheme, shown = system.scheme, system.equation.shown
    own = Sizes(jnp.abs(values).max(axis=-1), audit.noise, audit.row_size)
    sizes = Sizes(*stored(jnp.maximum(jnp.stack(control.sizes), jnp.stack(own))))
    allowed = tolerance.allowed(sizes.solution, sizes.noise)
    error = stored(tail(scheme, values))

    # Coefficients that have stopped falling are noise, which no smaller element removes.
    before = (scheme.to_coefficients * scheme.peaks)[:, max(1, scheme.n - 6) : -2]
    flat = jnp.max(jnp.abs(values @ before), axis=-1, initial=0) < 10 * error
    floor = jnp.where(flat, jnp.minimum(300 * audit.noise, allowed / 4), 0)
    floor = jnp.maximum(floor, 8 * audit.noise)
    if scheme.family == "radau":
        error = jnp.maximum(error, _left_error(system, control, values, error, floor))
    # Otherwise they show a kink. There neither solve is the better, and they may agree by chance.
    share = jnp.where(flat, effort.share / 10, effort.share)
    excess = ratio(error, jnp.maximum(share * allowed, floor))
    # Noise says nothing of how much room there is, so the next element is tried somewhat wider.
    excess = jnp.where(error <= floor, jnp.minimum(excess, 1e-3), excess)[:shown].max()
    relative = effort.share * tolerance.relative(sizes.solution)
    data = ratio(
        audit.roughness + audit.unseen, jnp.maximum(relative, scheme.eps) * sizes.rows
    ).max()
    return jnp.maximum(excess, data), sizes


def _left_error(
    system: Discretisation, control: Controller, values: Array, error: Array, floor: Array
) -> Array:
    """The error at the left edge, which Radau nodes do not reach."""
    scheme = system.scheme
    left = values @ (scheme.to_coefficients @ scheme.left_edge)
    jump = jnp.abs(left - control.left_value)
    # Part of a jump between elements belongs to the earlier one.
    jump = jnp.where(control.start > 0, jump / 4, jump) - 4 * floor
    # A power of t - t0 is in error by many times its tail.
    unknown = jnp.where(error > floor, error * scheme.singular * scheme.n**2, 0)
    return jnp.where(jnp.isnan(jump), unknown, jump)


def _with_hints(
    system: Discretisation, sizes: Sizes, values: Array, audit: Audit, found: Fault
) -> Sizes:
    """A rejected trial that is roughly right still shows how large the solution will be.

    Without that, a power of t - t0 would be measured against itself and never pass.
    """
    height = jnp.abs(values).max(axis=-1)
    trusted = ~found.found & (tail(system.scheme, values) < 0.25 * height)
    rows = jnp.where(jnp.isfinite(audit.forcing), audit.forcing, 0)
    return Sizes(
        jnp.where(trusted, jnp.maximum(sizes.solution, height), sizes.solution),
        jnp.where(jnp.all(trusted), jnp.maximum(sizes.noise, audit.noise), sizes.noise),
        jnp.maximum(sizes.rows, rows),
    )


def _outgrows(system: Discretisation, local: LocalSystem) -> Array | bool:
    """Whether the equation has a mode that grows by more than e^n over the element.

    A polynomial damps such a mode, so a small seed of it would vanish without a trace. The Laplace
    transform of the operator, at that rate, has then gone through zero.
    """
    scheme = system.scheme
    if not system.second_kind:
        return False
    decay = scheme.cast(np.exp(-scheme.n * (1 - scheme.exact_nodes)))
    symbol = jnp.eye(len(local.block), dtype=scheme.dtype) + local.block[:, :, -1] @ decay
    if len(symbol) == 1 or jnp.iscomplexobj(symbol):
        return jnp.trace(symbol).real < 0
    return (jnp.trace(symbol) < 0) | (jnp.linalg.det(symbol) < 0)


def _after_success(n: int, control: Controller, trial: Trial) -> Array:
    excess = jnp.clip(trial.excess, 1e-30, 1)
    factor = (0.4 / excess) ** (1 / n)
    # Follow the trend of the last two elements: toward a layer, or away from a singularity.
    before = jnp.clip(control.accepted.excess, 1e-3, 1)
    trend = trial.width / control.accepted.width * (before / jnp.maximum(excess, 1e-3)) ** (1 / n)
    # On rough data a narrower element gains little, and an undamped trend would feed on itself.
    trend = jnp.clip(jnp.maximum(trend, trend**0.7), 0.5, 4)
    factor *= jnp.where(control.elements > 0, trend, 1)
    least = jnp.where(trial.width < 0.99 * control.width, 1, 0.3)  # if an anchor cut it short
    most = jnp.where((control.rejected.width > 0) & ~control.declared, 1, 8)
    return trial.width * jnp.clip(factor, least, most)


def _after_failure(n: int, control: Controller, trial: Trial) -> Array:
    before = control.rejected
    observed = jnp.log(before.excess / trial.excess) / jnp.log(before.width / trial.width)
    repeated = (before.width > 0) & jnp.isfinite(observed)
    order = jnp.where(repeated, jnp.clip(observed, 0.05, n), n)
    factor = jnp.minimum((0.4 / trial.excess) ** (1 / order), 0.8)
    # At a declared edge the solution may be a power, and its observed order can be followed far.
    power = repeated & control.declared & (observed > 0.02)
    least = jnp.where(power, jnp.maximum((trial.width / before.width) ** 2, 1e-20), 0.25)
    return trial.width * jnp.maximum(factor, jnp.minimum(least, 0.25))
