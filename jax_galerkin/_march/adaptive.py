"""A march that chooses its own elements: try one, judge it, and keep it or try a narrower."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.fusion import stored, stored_together
from .._backend.loops import select, until, write
from .._element.discretisation import Discretisation
from .._element.element import (
    NARROWEST_SLACK,
    Declared,
    Element,
    edge_margin,
    element_at,
    follows_narrowest_start,
)
from .._element.mesh import Mesh
from .._equation.status import BREAKDOWNS, CURABLE, Fault, Status, fault, first_fault, no_fault
from .._error.audit import Audit
from .._error.estimate import Estimate, add_element, first_estimate
from .._error.verdict import Outcome, judge
from .._galerkin.basis import lagrange_values
from .._history.history import History
from .._history.panels import integrate_element
from .._index.survey import Survey
from .._plan.tolerance import Tolerance
from .._scan.breaks import Break, locate_break
from .._scan.closer_look import Sighting
from . import breakdown
from .advance import Frontier, MarchStep, advance, first_frontier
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

# The march gives up after this many trials for each element that it has room for, plus the spare.
_TRIALS_PER_ELEMENT, _SPARE_TRIALS = 4, 200
_NARROWEST = 32  # the least width of an element, in rounding errors of its offset from t0
_INCURABLE_WIDTH = (
    # If Newton's method still fails at a width of eps**this times the offset, narrowing will not
    # cure it.
    0.75
)
_BESIDE_BRANCH = 0.6  # that exponent where the Jacobian is nearly singular
_STRETCH = 1.05  # an element may be this much wider than planned, to reach an anchor
# An element is a sliver if it uses less than this share of both its planned width and its allowed
# error.
_SLIVER = 0.1
# Trials are cut short at a suspected kink at most this many times in a row. The count restarts
# after an element of at least `_REAL_GAIN` times the planned width, which shows that the kink was
# the obstacle.
_MOST_KINK_TRIALS, _REAL_GAIN = 5, 0.01
# A trial that fails is narrowed, which keeps the solution up to the fault and can step over a
# single bad point. The fault is final at a width of these shares of the offset and of the interval.
_FAULT_OF_OFFSET, _FAULT_OF_LENGTH = 1e-3, 1e-9
# No element is asked to be more accurate than this multiple of the error in the kernel's integrals,
# because narrowing it would not lower that error.
_ABOVE_QUADRATURE = 10
# A rejected trial is a starting guess for the next if its error is at most this many times too
# large, and below the reciprocal of this number.
_NEAR_MISS = 1000
# A feature between the points of a scan is blamed for a failure if it has this share of the size of
# its function. A fainter one may be a knot of a table, and narrower trials will tell.
_CLEAR_SIGHTING = 1e-3
# Distances from such a feature, in its own spans: to search for its edges, and to clear its tails.
_BRACKET, _CLEARANCE = 4, 16
_WIDEST_CLEARANCE = 0.05  # the usual narrowing soon reaches a feature that needs more of the trial


class Demands(NamedTuple):
    """What one march is asked for."""

    share: Array  # the share of the tolerance that one element's error may use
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
    accepted: Trial  # the last trial that was accepted
    forced_element: Fault  # the first element that had to be kept although it was not good enough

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
    kink_end: Array  # the offset of a kink at which the next trial ends, or infinity
    kink_trials: Array  # how many trials in a row have ended at a kink
    sizes: Sizes
    rejected: Trial  # the last rejected trial since the last accepted one, or zeros
    # (r, n): the starting values that the rejected trial leaves, if the equation is nonlinear.
    near_miss: Array | None
    trials: Array
    fault: Fault
    done: Array


class _Decision(NamedTuple):
    excess: Array  # the trial's error over the allowed error
    accept: Array
    fatal: Array  # whether the failure ends the march, because no narrower trial could cure it
    failure: Fault
    forced_element: Fault


class _March(NamedTuple):
    """What stays the same throughout a march."""

    system: Discretisation
    survey: Survey
    stops: Array
    echo_delays: Array | None
    tolerance: Tolerance
    demands: Demands
    capacity: int
    report: Reporter | None

    def attempt(self, state: _State, buffers: tuple[History, Array]) -> tuple[_State, tuple]:
        system, position, (history, coefficients) = self.system, state.position, buffers
        index, length = jnp.minimum(position.elements, self.capacity - 1), system.equation.length
        stop = next_stop(system.equation, self.stops, state.jumps, self.echo_delays, position.start)
        last_chance = index == self.capacity - 1
        last_chance |= state.trials > _TRIALS_PER_ELEMENT * self.capacity + _SPARE_TRIALS
        end = jnp.where(
            state.kink_end < stop, state.kink_end, _end(position.start, state.width, stop)
        )
        end = stored(jnp.where(last_chance, length, end))
        element = element_at(system, position.start, end, Declared(position.declared, end >= stop))

        own_integrals = integrate_element(system, element)
        past = history.past(system, element, index)
        guess = self.guess(state, element)
        step = advance(
            system,
            element,
            index=index,
            own_integrals=own_integrals,
            past=past,
            frontier=position.frontier,
            ranks=self.survey.ranks,
            memory=history.memory,
            guess=guess,
        )
        decision = self.decide(state, element, step, last_chance, overshoots=end > stop)
        decision = stored_together(decision, system.equation.real)
        kept = self.after_success(
            state, element, step, decision, end=end, stop=stop, last_chance=last_chance
        )
        new = select(decision.accept, kept, self.after_failure(state, element, step, decision))
        narrowest = self.narrowest(new.position.start)
        width = jnp.fmax(jnp.minimum(new.width, self.demands.widest_element), narrowest)
        if self.report is not None:
            self.report(state.trials, new.position.start / length)

        # A rejected trial is written too, where the next one will overwrite it.
        place, keep = jnp.where(state.done, self.capacity, index), decision.accept & ~state.done
        edges = write(history.memory.edges, place + 1, jnp.where(keep, end, length))
        history = history._replace(memory=history.memory._replace(edges=edges))
        history = history.push(system, element, index, step.stored, keep)
        new = new._replace(width=width, trials=state.trials + 1)
        return new, (history, write(coefficients, place, step.coefficients))

    def guess(self, state: _State, element: Element) -> Array | None:
        """Newton's starting values.

        A wider trial that nearly passed is a better start than a constant, and lies on the right
        branch.
        """
        if state.near_miss is None:
            return None
        method, (width, excess) = self.system.method, state.rejected
        error = excess * self.demands.share * self.tolerance.rtol
        near = (element.width < width) & (excess < _NEAR_MISS) & (error < 1 / _NEAR_MISS)
        places = method.test_nodes * jnp.where(near, element.width / width, 1)
        values = state.near_miss @ lagrange_values(places, method.auditor.nodes).T
        return jnp.where(near, values, state.position.frontier.guess[:, None])

    def decide(
        self,
        state: _State,
        element: Element,
        step: MarchStep,
        last_chance: Array,
        overshoots: Array,
    ) -> _Decision:
        """Whether to keep a trial. On the `last_chance` no room is left, so it must reach t1.

        A trial `overshoots` if it passes an edge that it should have ended at.
        """
        system, position, audit, failure = self.system, state.position, step.audit, step.fault
        equation = system.equation
        assert audit is not None
        missed = 0 if system.pieces is None else _ABOVE_QUADRATURE * system.pieces.missed
        tolerance = self.tolerance._replace(rtol=jnp.maximum(self.tolerance.rtol, missed))
        sizes = with_element(state.sizes, audit)
        of_solution, of_derivative = excess_of(
            system,
            audit,
            sizes=sizes,
            left_value=position.left_value,
            at_start=position.start == 0,
            tolerance=tolerance,
            share=self.demands.share,
        )
        of_solution = jnp.where(failure.present | overshoots, jnp.inf, of_solution)
        of_solution, of_derivative, failure = stored_together(
            (of_solution, of_derivative, failure), equation.real
        )

        narrow = element.width <= NARROWEST_SLACK * self.narrowest(position.start)
        fault_width = _FAULT_OF_OFFSET * position.start + _FAULT_OF_LENGTH * equation.length
        fault_is_located = element.width <= fault_width
        if position.trend is not None:
            hopeless = narrow | (element.width <= equation.eps**_INCURABLE_WIDTH * position.start)
            fault_is_located = jnp.where(
                failure.among(CURABLE | {Status.OVERFLOW}), hopeless, fault_is_located
            )
            runaway = narrow & (of_solution > 1) & position.trend.blows_up(equation)
            # Near a branch point, rounding errors dominate long before the narrowest element.
            thin = element.width <= equation.eps**_BESIDE_BRANCH * position.start
            stuck = thin & (of_solution > 1) & position.trend.turns_singular(equation)
            fault_is_located |= stuck
            failure = first_fault(
                failure,
                fault(Status.BLOW_UP, runaway, element.first),
                fault(Status.SINGULAR_JACOBIAN, stuck, element.first),
            )
            # The last element is forced to reach t1. If it fails, the cause is the lack of room,
            # and not the equation.
            too_wide = last_chance & ~fault_is_located & failure.among(BREAKDOWNS)
            failure = select(too_wide, fault(Status.MAX_ELEMENTS, True, element.first), failure)
        excess = jnp.maximum(of_solution, of_derivative)
        accept = ~failure.present & ((excess <= 1) | last_chance | narrow)
        too_early_to_judge = jnp.asarray(follows_narrowest_start(system, element))
        poor = (of_solution > 1) & (last_chance | ~too_early_to_judge)
        forced_element = fault(Status.ROUGH_DATA, accept & poor, element.first)
        forced_element = forced_element.renamed(
            Status.MAX_ELEMENTS, forced_element.present & last_chance
        )
        return _Decision(
            excess=excess,
            accept=accept,
            fatal=failure.present & (last_chance | fault_is_located),
            failure=failure,
            forced_element=forced_element,
        )

    def after_success(
        self,
        state: _State,
        element: Element,
        step: MarchStep,
        decision: _Decision,
        *,
        end: Array,
        stop: Array,
        last_chance: Array,
    ) -> _State:
        system, position, audit = self.system, state.position, step.audit
        assert audit is not None
        trial, at_anchor = (
            Trial(element.width, decision.excess),
            jnp.asarray(element.declared.right),
        )
        sound = ~(last_chance & decision.forced_element.present)
        stops = jnp.append(self.stops, jnp.stack([position.last_stop, stop]))
        estimate = add_element(
            system,
            position.estimate._replace(rows=state.sizes.rows),
            element,
            coefficients=step.coefficients,
            audit=audit,
            start=position.left_value,
            stops=stops,
            tolerance=self.tolerance,
            sound=sound,
        )
        # An element that was cut at a kink says nothing of how wide the next can be.
        ended_at_kink, age = end == state.kink_end, position.start - position.last_stop
        # Each delay repeats a rough edge, and an element there may have to be accepted although it
        # is too inaccurate. If the tolerance still holds at the next edge, that element is no
        # longer blamed for any later failure.
        harmless = system.equation.has_delays & at_anchor & position.estimate.within_tolerance
        forced_element = position.forced_element.renamed(Status.SUCCESS, harmless)
        advanced = _Position(
            elements=position.elements + 1,
            start=end,
            last_stop=position.last_stop,
            left_value=step.frontier.guess,
            frontier=step.frontier,
            estimate=estimate,
            trend=position.trend
            and breakdown.updated_trend(
                position.trend, element.width, age, audit.values, step.frontier
            ),
            accepted=trial._replace(width=jnp.where(ended_at_kink, 0, trial.width)),
            forced_element=first_fault(forced_element, decision.forced_element),
        )
        cut_short = _STRETCH * element.width < state.width  # it ended early to meet an anchor
        after_rejection = (state.rejected.width > 0) & ~position.declared
        n = system.method.auditor.n
        width = width_after_success(n, trial, position.accepted, cut_short, after_rejection)
        if system.equation.singular:
            graded = width_beside_power(n, trial, age, system.equation.length, after_rejection)
            width = jnp.where(at_anchor, width, jnp.maximum(width, graded))
        if system.equation.lookups is not None or audit.unseen.sightings:
            # Sums of delays can lie very close together, and so can the edges of a pulse. The tiny
            # element between two of them must not shrink the next one.
            usual = jnp.maximum(state.width, jnp.where(at_anchor, position.accepted.width, 0))
            sliver = (element.width < _SLIVER * usual) & (decision.excess < _SLIVER)
            width = jnp.where(sliver, jnp.maximum(width, usual), width)
        return state._replace(
            position=advanced.after_jump(at_anchor),
            jumps=state.jumps.reached(end),
            width=jnp.where(ended_at_kink, state.width, width),
            kink_end=end + np.inf,
            kink_trials=jnp.where(
                ended_at_kink & (element.width < _REAL_GAIN * state.width), state.kink_trials, 0
            ),
            sizes=with_element(state.sizes, audit),
            rejected=Trial(0 * end, 0 * end),
            done=end >= system.equation.length,
        )

    def after_failure(
        self, state: _State, element: Element, step: MarchStep, decision: _Decision
    ) -> _State:
        system, trial = self.system, Trial(element.width, decision.excess)
        assert step.audit is not None
        equation, position = system.equation, state.position
        deep = element.width < equation.eps * equation.length
        narrower = state._replace(
            width=width_after_failure(
                system.method.auditor.n, trial, state.rejected, position.declared, deep
            ),
            sizes=with_hints(system, state.sizes, step.audit, decision.failure.present),
            kink_end=state.kink_end + np.inf,
            rejected=trial,
            near_miss=None if equation.linear else _safe_start(step.audit, position.frontier),
            fault=select(decision.fatal, decision.failure, state.fault),
            done=decision.fatal,
        )
        wanted = ~(decision.accept | decision.fatal | state.done)
        y = jnp.where(decision.failure.present, position.frontier.guess[:, None], step.audit.values)
        bounds, cut = _around_sighting(element, step.audit.unseen.sightings)
        if cut is not None:
            bounds, cut = stored_together((bounds, cut), equation.real)
        located = locate_break(system, element, y, bounds, wanted)
        if cut is not None:
            never = cut + np.inf
            located = located or Break(never, never)
            found = jnp.isfinite(located.jump) | jnp.isfinite(located.kink)
            located = located._replace(kink=jnp.where(found, located.kink, cut))
        return narrower if located is None else self.toward_break(state, narrower, element, located)

    def toward_break(
        self, state: _State, narrower: _State, element: Element, located: Break
    ) -> _State:
        """End the next trial at the jump or kink that was located.

        That may have been the only reason for the failure, so the planned width is kept.
        """
        position, zero = state.position, 0 * element.width
        margin = edge_margin(self.system.equation, position.start)
        at_start = located.jump <= position.start + margin
        is_new = jnp.where(at_start, ~position.declared, located.jump < state.jumps.ahead)
        ahead = jnp.where(at_start, position.start, jnp.minimum(located.jump, state.jumps.ahead))

        # A kink very near the start is stepped over, with an element so thin that its error does
        # not matter.
        distance, narrowest = located.kink - position.start, self.narrowest(position.start)
        is_close = distance <= narrowest + self.demands.share * self.tolerance.rtol * element.width
        kink_end = jnp.where(
            is_close, located.kink + jnp.maximum(2 * distance, narrowest), located.kink
        )
        is_new |= (kink_end < position.start + element.width) & (
            state.kink_trials < _MOST_KINK_TRIALS
        )
        again = state._replace(
            position=position.after_jump(at_start),
            jumps=state.jumps._replace(ahead=ahead).reached(position.start),
            kink_end=kink_end,
            kink_trials=jnp.where(is_close, _MOST_KINK_TRIALS, state.kink_trials + 1),
            sizes=narrower.sizes,
            rejected=Trial(zero, zero),
        )
        return select(is_new, again, narrower)

    def narrowest(self, start: Array) -> Array:
        equation = self.system.equation
        return jnp.maximum(_NARROWEST * equation.eps * start, equation.least_width)

    def first_state(self, skip: Array) -> _State:
        system, equation = self.system, self.system.equation
        zero, none = jnp.zeros_like(equation.length), no_fault(equation.t0)
        position = _Position(
            elements=jnp.int32(0),
            start=zero,
            last_stop=zero,
            left_value=self.survey.start,
            frontier=first_frontier(system, self.survey),
            estimate=first_estimate(system, self.survey),
            trend=None if equation.linear else breakdown.no_trend(equation),
            accepted=Trial(zero, zero),
            forced_element=none,
        )
        scale = self.demands.scale
        no_values = jnp.zeros((equation.size, system.method.auditor.n), equation.dtype)
        return _State(
            position=position,
            jumps=no_jumps(equation),
            width=self.demands.widest_element,
            kink_end=zero + np.inf,
            kink_trials=jnp.int32(0),
            sizes=Sizes(
                solution=scale,
                noise=jnp.zeros_like(scale),
                tangent=jnp.zeros_like(scale),
                rows=self.survey.forcing,
            ),
            rejected=Trial(zero, zero),
            near_miss=None if equation.linear else no_values,
            trials=jnp.int32(0),
            fault=none,
            done=skip,
        )


def adapt(
    system: Discretisation,
    survey: Survey,
    stops: Array,
    tolerance: Tolerance,
    demands: Demands,
    capacity: int,
    skip: Array,
    report: Reporter | None,
) -> Outcome:
    """March from t0 to t1 in at most `capacity` elements, unless told to `skip` it."""
    equation = system.equation
    march = _March(
        system=system,
        survey=survey,
        stops=stops,
        echo_delays=echo_delays(equation),
        tolerance=tolerance,
        demands=demands,
        capacity=capacity,
        report=report,
    )
    # Under vmap, a member that has finished keeps writing. The extra last row absorbs that.
    edges = jnp.where(jnp.arange(capacity + 2) > 0, equation.length, 0)
    coefficients = jnp.zeros((capacity + 1, equation.size, system.method.main.n), equation.dtype)
    buffers = History.empty(system, edges), coefficients
    state, (history, coefficients) = until(
        lambda state: state.done, march.attempt, march.first_state(skip), buffers, equation.real
    )
    end, failure = state.position, state.fault
    if end.trend is not None:
        failure = breakdown.diagnosed(equation, end.trend, failure, equation.t0 + end.start)
    verdict = judge(system, end.estimate, tolerance, failure, end.forced_element)
    if system.probe is not None:
        # A derivative by the interval or a delay stretches the mesh. An edge at a located jump
        # would move with it, although the jump itself does not, so the derivative would be wrong.
        carried_along = state.jumps.any & system.probe.mesh_moves
        verdict = verdict._replace(resolves_derivative=verdict.resolves_derivative & ~carried_along)
    mesh = Mesh(history.memory.edges[:-1], end.elements)
    return Outcome(
        mesh=mesh, coefficients=coefficients[:-1], verdict=verdict, has_jumps=state.jumps.any
    )


def _safe_start(rejected: Audit, frontier: Frontier) -> Array:
    """The values of a rejected trial, or the last value of y if g may have switched in that trial.

    A switch can push y past the very level that sets it off. Started from such values, both solves
    would switch too early, and agree. `Unseen.switches` marks only large jumps, so any sign of
    roughness counts here: a needless restart only makes Newton's method work harder.
    """
    between_nodes = rejected.unseen.in_integrand + rejected.unseen.before_nodes
    may_switch = rejected.converges_slowly | jnp.any(between_nodes > 0)
    return jnp.where(may_switch, frontier.guess[:, None], rejected.values)


def _around_sighting(
    element: Element, sightings: tuple[Sighting, ...]
) -> tuple[tuple[Array, Array], Array | None]:
    """The offsets between which to look for a break, and that at which to end the next trial.

    That trial stops short of a feature that the scans missed. The one after it just covers the
    feature, so that its nodes see it.
    """
    start, width = element.start, element.width
    if not sightings:
        return (start, start + width), None
    best = functools.reduce(lambda a, b: select(a.contrast >= b.contrast, a, b), sightings)
    seen = best.contrast > _CLEAR_SIGHTING
    low, high = (jnp.clip(best.place + x * _BRACKET * best.span, 0, 1) for x in (-1, 1))
    reach = _CLEARANCE * best.span
    cut = jnp.where(best.place > 2 * reach, best.place - reach, best.place + reach)
    bounds = start + width * jnp.where(seen, low, 0), start + width * jnp.where(seen, high, 1)
    useful = seen & (reach < _WIDEST_CLEARANCE)
    return bounds, jnp.where(useful, start + width * cut, np.inf)


def _end(start: Array, width: Array, stop: Array) -> Array:
    """Stretch or halve the last steps before an anchor, so that no sliver is left."""
    left = stop - start
    return jnp.where(left <= _STRETCH * width, stop, start + jnp.minimum(width, left / 2))
