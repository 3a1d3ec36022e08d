"""A march that chooses its own elements: try one, judge it, and keep it or try a narrower."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored, stored_together
from .._backend.loops import select, until, write
from .._equation.status import Fault, Status, fault, first_fault, no_fault
from .._galerkin.basis import lagrange_values
from .._index.survey import Survey
from .._marching.breaks import Break, locate_break
from .._marching.element import NEARLY, Discretisation, Element, edge_margin, element_at
from .._marching.history import past_integrals
from .._marching.march import Frontier, Marched, advance, column_count, first_frontier
from .._marching.memory import Memory, empty_memory, remember
from .._marching.mesh import Mesh
from .._marching.panels import own_integrals
from . import breakdown
from .estimate import Estimate, before_resolution, extended, first_estimate
from .fixed import Reporter
from .step_size import (
    Sizes,
    Trial,
    excess_of,
    width_after_failure,
    width_after_success,
    width_beside_power,
    with_element,
    with_hints,
)
from .stops import Jumps, echo_delays, next_stop, no_jumps
from .tolerance import Tolerance
from .verdict import Outcome, judge

# Trials, for each place in the mesh and beyond that, after which the march gives up.
_TRIALS_PER_ELEMENT, _SPARE_TRIALS = 4, 200
_NARROWEST = 32  # roundings of the offset
_HOPELESS = 0.75  # the power of eps, as a share of the offset, below which narrowing cures nothing
_BESIDE_BRANCH = 0.6  # the same, once the Jacobian is nearly singular
_STRETCH = 1.05  # an element may be this much wider than planned, to reach an anchor
_SLIVER = 0.1  # of the planned width, and of the allowed error
# So many trials may end at a kink before the march gains this share of its width. If that does not
# happen, the kink is not the cause.
_MOST_AIMS, _REAL_GAIN = 5, 0.01
# Closing in on a fault keeps the solution up to it, and steps over a lone bad point. It ends at a
# width of these shares of the offset and of the interval.
_FAULT_OF_OFFSET, _FAULT_OF_LENGTH = 1e-3, 1e-9
# Errors of the integrals would mislead the choice of elements below this multiple of themselves.
_ABOVE_QUADRATURE = 10
_NEAR_MISS = 1000  # a trial is one if it is within this factor of passing, and has three digits


class Demands(NamedTuple):
    """What one march is asked for."""

    share: Array  # of the tolerance, for the error that one element adds
    widest_element: Array
    widest_panel: Array
    scale: Array  # (r,): max |y|, if an earlier march has found it


class _Position(NamedTuple):
    """What only an accepted element changes."""

    elements: Array
    start: Array
    last_stop: Array  # the latest of t0, the anchors and the located jumps
    left_value: Array  # y at `start`, or NaN if it may jump there
    frontier: Frontier
    estimate: Estimate
    trend: breakdown.Trend | None
    accepted: Trial  # the last one
    shortfall: Fault  # the first element that had to be kept although it was not good enough

    @property
    def declared(self) -> Array:
        """Whether the data may jump at `start`."""
        return self.start == self.last_stop

    def after_jump(self, present: Array) -> "_Position":
        """If a jump may be `present` at `start`, nothing can be assumed to carry on across it."""
        return self._replace(
            last_stop=jnp.where(present, self.start, self.last_stop),
            left_value=jnp.where(present, jnp.nan, self.left_value),
            frontier=self.frontier.across(present),
        )


class _State(NamedTuple):
    position: _Position
    jumps: Jumps
    width: Array  # of the next trial
    aim: Array  # an offset at which it ends instead, or infinity
    aims: Array  # how many trials have had one since the last real gain
    sizes: Sizes
    rejected: Trial  # the last one since the last success, or zeros
    near_miss: Array | None  # (r, n): its values, if the equation is nonlinear
    trials: Array
    fault: Fault
    done: Array


class _Decision(NamedTuple):
    excess: Array
    accept: Array
    fatal: Array
    found: Fault
    shortfall: Fault


class _March(NamedTuple):
    """What stays the same throughout a march."""

    system: Discretisation
    seen: Survey
    stops: Array
    echo_delays: Array | None
    tolerance: Tolerance
    demands: Demands
    capacity: int
    report: Reporter | None

    def attempt(self, state: _State, buffers: tuple[Memory, Array]) -> tuple[_State, tuple]:
        system, here, (memory, coefficients) = self.system, state.position, buffers
        index, length = jnp.minimum(here.elements, self.capacity - 1), system.equation.length
        stop = next_stop(system.equation, self.stops, state.jumps, self.echo_delays, here.start)
        last_chance = index == self.capacity - 1
        last_chance |= state.trials > _TRIALS_PER_ELEMENT * self.capacity + _SPARE_TRIALS
        end = jnp.where(state.aim < stop, state.aim, _end(here.start, state.width, stop))
        end = stored(jnp.where(last_chance, length, end))
        element = element_at(system, here.start, end, (here.declared, end >= stop))

        own, past = own_integrals(system, element), past_integrals(system, element, index, memory)
        guess = self.guess(state, element)
        step = advance(
            system,
            element,
            index,
            own,
            past,
            here.frontier,
            self.seen.ranks,
            memory=memory,
            guess=guess,
        )
        decision = self.decide(state, element, step, last_chance, end > stop)
        kept = self.after_success(state, element, end, stop, step, decision, last_chance)
        new = select(decision.accept, kept, self.after_failure(state, element, step, decision))
        narrowest = self.narrowest(new.position.start)
        width = jnp.fmax(jnp.minimum(new.width, self.demands.widest_element), narrowest)
        if self.report is not None:
            self.report(state.trials, new.position.start / length)

        # A rejected trial is written too, where the next one will overwrite it.
        place, keep = jnp.where(state.done, self.capacity, index), decision.accept & ~state.done
        edges = write(memory.edges, place + 1, jnp.where(keep, end, length))
        memory = remember(system, memory._replace(edges=edges), index, step.stored, keep)
        new = new._replace(width=width, trials=state.trials + 1)
        return new, (memory, write(coefficients, place, step.coefficients))

    def guess(self, state: _State, element: Element) -> Array | None:
        """A wider trial that was nearly good enough lies on the right branch, and saves steps."""
        if state.near_miss is None:
            return None
        method, (width, excess) = self.system.method, state.rejected
        error = excess * self.demands.share * self.tolerance.rtol
        near = (element.width < width) & (excess < _NEAR_MISS) & (error < 1 / _NEAR_MISS)
        places = method.test_nodes * jnp.where(near, element.width / width, 1)
        values = state.near_miss @ lagrange_values(places, method.auditor.nodes).T
        return jnp.where(near, values, state.position.frontier.guess[:, None])

    def decide(
        self, state: _State, element: Element, step: Marched, last_chance: Array, overshoots: Array
    ) -> _Decision:
        system, here, audit, found = self.system, state.position, step.audit, step.fault
        equation = system.equation
        assert audit is not None
        missed = 0 if system.pieces is None else _ABOVE_QUADRATURE * system.pieces.missed
        tolerance = self.tolerance._replace(rtol=jnp.maximum(self.tolerance.rtol, missed))
        sizes = with_element(state.sizes, audit)
        own, change = excess_of(
            system,
            audit,
            sizes,
            here.left_value,
            here.start == 0,
            tolerance,
            self.demands.share,
        )
        own = jnp.where(found.found | overshoots, jnp.inf, own)
        own, change, found = stored_together((own, change, found), equation.real)

        narrow = element.width <= NEARLY * self.narrowest(here.start)
        close = element.width <= _FAULT_OF_OFFSET * here.start + _FAULT_OF_LENGTH * equation.length
        if here.trend is not None:
            hopeless = narrow | (element.width <= equation.eps**_HOPELESS * here.start)
            close = jnp.where(found.among(breakdown.CURABLE | {Status.OVERFLOW}), hopeless, close)
            runaway = narrow & (own > 1) & here.trend.blows_up(equation)
            # Beside a branch point rounding takes over long before the narrowest element.
            thin = element.width <= equation.eps**_BESIDE_BRANCH * here.start
            stuck = thin & (own > 1) & here.trend.turns_singular(equation)
            close |= stuck
            found = first_fault(
                found,
                fault(Status.BLOW_UP, runaway, element.first),
                fault(Status.SINGULAR_JACOBIAN, stuck, element.first),
            )
            # The last element must reach t1, so that it fails says nothing of the equation.
            too_wide = last_chance & ~close & found.among(breakdown.BREAKDOWNS)
            found = select(too_wide, fault(Status.MAX_ELEMENTS, True, element.first), found)
        excess = jnp.maximum(own, change)
        accept = ~found.found & ((excess <= 1) | last_chance | narrow)
        poor = (own > 1) & (last_chance | ~jnp.asarray(before_resolution(system, element)))
        shortfall = fault(Status.ROUGH_DATA, accept & poor, element.first)
        shortfall = shortfall.renamed(Status.MAX_ELEMENTS, shortfall.found & last_chance)
        return _Decision(excess, accept, found.found & (last_chance | close), found, shortfall)

    def after_success(
        self,
        state: _State,
        element: Element,
        end: Array,
        stop: Array,
        step: Marched,
        decision: _Decision,
        last_chance: Array,
    ) -> _State:
        system, here, audit = self.system, state.position, step.audit
        assert audit is not None
        trial, at_anchor = Trial(element.width, decision.excess), jnp.asarray(element.declared[1])
        sound = ~(last_chance & decision.shortfall.found)
        stops = jnp.append(self.stops, jnp.stack([here.last_stop, stop]))
        parts = step.coefficients, audit, here.left_value, stops, self.tolerance, sound
        # An element that was cut at a kink says nothing of how wide the next can be.
        aimed, age = end == state.aim, here.start - here.last_stop
        # A delay brings a series of rough edges. One that has done no harm by the next is no cause.
        harmless = system.equation.has_delays & at_anchor & here.estimate.within
        shortfall = here.shortfall.renamed(Status.SUCCESS, harmless)
        position = _Position(
            elements=here.elements + 1,
            start=end,
            last_stop=here.last_stop,
            left_value=step.frontier.guess,
            frontier=step.frontier,
            estimate=extended(
                system, here.estimate._replace(rows=state.sizes.rows), element, *parts
            ),
            trend=here.trend
            and breakdown.followed(here.trend, element.width, age, audit.values, step.frontier),
            accepted=trial._replace(width=jnp.where(aimed, 0, trial.width)),
            shortfall=first_fault(shortfall, decision.shortfall),
        )
        cut_short = _STRETCH * element.width < state.width  # by an anchor
        wary = (state.rejected.width > 0) & ~here.declared
        n = system.method.auditor.n
        width = width_after_success(n, trial, here.accepted, cut_short, wary)
        if system.equation.singular:
            graded = width_beside_power(n, trial, age, system.equation.length, wary)
            width = jnp.where(at_anchor, width, jnp.maximum(width, graded))
        if system.equation.lookups is not None:
            # Delays may crowd their edges together, and a sliver says nothing of the next width.
            sliver = (element.width < _SLIVER * state.width) & (decision.excess < _SLIVER)
            width = jnp.where(sliver, jnp.maximum(width, state.width), width)
        return state._replace(
            position=position.after_jump(at_anchor),
            jumps=state.jumps.reached(end),
            width=jnp.where(aimed, state.width, width),
            aim=end + np.inf,
            aims=jnp.where(aimed & (element.width < _REAL_GAIN * state.width), state.aims, 0),
            sizes=with_element(state.sizes, audit),
            rejected=Trial(0 * end, 0 * end),
            done=end >= system.equation.length,
        )

    def after_failure(
        self, state: _State, element: Element, step: Marched, decision: _Decision
    ) -> _State:
        system, trial = self.system, Trial(element.width, decision.excess)
        assert step.audit is not None
        equation, here = system.equation, state.position
        deep = element.width < equation.eps * equation.length
        narrower = state._replace(
            width=width_after_failure(
                system.method.auditor.n, trial, state.rejected, here.declared, deep
            ),
            sizes=with_hints(system, state.sizes, step.audit, decision.found.found),
            aim=state.aim + np.inf,
            rejected=trial,
            near_miss=None if equation.linear else step.audit.values,
            fault=select(decision.fatal, decision.found, state.fault),
            done=decision.fatal,
        )
        wanted = ~(decision.accept | decision.fatal | state.done)
        y = jnp.where(decision.found.found, here.frontier.guess[:, None], step.audit.values)
        found = locate_break(system, element, y, wanted)
        return narrower if found is None else self.toward_break(state, narrower, element, found)

    def toward_break(
        self, state: _State, narrower: _State, element: Element, found: Break
    ) -> _State:
        """A break may be all that was wrong, so the next trial ends there, and the width stays."""
        here, zero = state.position, 0 * element.width
        at_start = found.jump <= here.start + edge_margin(self.system.equation, here.start)
        is_new = jnp.where(at_start, ~here.declared, found.jump < state.jumps.ahead)
        ahead = jnp.where(at_start, here.start, jnp.minimum(found.jump, state.jumps.ahead))

        # A kink that is this close is crossed, on an element too thin for it to matter.
        distance, narrowest = found.kink - here.start, self.narrowest(here.start)
        close = distance <= narrowest + self.demands.share * self.tolerance.rtol * element.width
        aim = jnp.where(close, found.kink + jnp.maximum(2 * distance, narrowest), found.kink)
        is_new |= (aim < here.start + element.width) & (state.aims < _MOST_AIMS)
        again = state._replace(
            position=here.after_jump(at_start),
            jumps=state.jumps._replace(ahead=ahead).reached(here.start),
            aim=aim,
            aims=jnp.where(close, _MOST_AIMS, state.aims + 1),
            sizes=narrower.sizes,
            rejected=Trial(zero, zero),
        )
        return select(is_new, again, narrower)

    def narrowest(self, start: Array) -> Array:
        equation = self.system.equation
        return jnp.maximum(_NARROWEST * equation.eps * start, equation.instant)

    def first_state(self, skip: Array) -> _State:
        system, equation = self.system, self.system.equation
        zero, none = jnp.zeros_like(equation.length), no_fault(equation.t0)
        position = _Position(
            elements=jnp.int32(0),
            start=zero,
            last_stop=zero,
            left_value=self.seen.start,
            frontier=first_frontier(system, self.seen),
            estimate=first_estimate(system, self.seen),
            trend=None if equation.linear else breakdown.no_trend(equation),
            accepted=Trial(zero, zero),
            shortfall=none,
        )
        scale = self.demands.scale
        no_values = jnp.zeros((equation.size, system.method.auditor.n), equation.dtype)
        return _State(
            position=position,
            jumps=no_jumps(equation),
            width=self.demands.widest_element,
            aim=zero + np.inf,
            aims=jnp.int32(0),
            sizes=Sizes(scale, jnp.zeros_like(scale), jnp.zeros_like(scale), self.seen.forcing),
            rejected=Trial(zero, zero),
            near_miss=None if equation.linear else no_values,
            trials=jnp.int32(0),
            fault=none,
            done=skip,
        )


def adapt(
    system: Discretisation,
    seen: Survey,
    stops: Array,
    tolerance: Tolerance,
    demands: Demands,
    capacity: int,
    skip: Array,
    report: Reporter | None,
) -> Outcome:
    """March from t0 to t1 in at most `capacity` elements, unless told to `skip` it."""
    equation = system.equation
    march = _March(system, seen, stops, echo_delays(equation), tolerance, demands, capacity, report)
    # The place after the last takes the writes of members of a batch that have finished.
    edges = jnp.where(jnp.arange(capacity + 2) > 0, equation.length, 0)
    coefficients = jnp.zeros((capacity + 1, equation.size, system.method.main.n), equation.dtype)
    buffers = empty_memory(system, edges, column_count(system)), coefficients
    state, (memory, coefficients) = until(
        lambda state: state.done, march.attempt, march.first_state(skip), buffers, equation.real
    )
    end, found = state.position, state.fault
    if end.trend is not None:
        found = breakdown.diagnosed(equation, end.trend, found, equation.t0 + end.start)
    verdict = judge(system, end.estimate, tolerance, found, end.shortfall)
    if system.probe is not None:
        # The derivative stretches the elements between anchors, and would take a jump with them.
        carried_along = state.jumps.any & system.probe.mesh_moves
        verdict = verdict._replace(resolves_derivative=verdict.resolves_derivative & ~carried_along)
    mesh = Mesh(memory.edges[:-1], end.elements)
    return Outcome(mesh, coefficients[:-1], verdict, state.jumps.any)


def _end(start: Array, width: Array, stop: Array) -> Array:
    """Stretch or halve the last steps before an anchor, so that no sliver is left."""
    left = stop - start
    return jnp.where(left <= _STRETCH * width, stop, start + jnp.minimum(width, left / 2))
