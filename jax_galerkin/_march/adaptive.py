"""The `Controller` that chooses its own elements: it keeps a trial, or tries a narrower one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.fusion import stored, stored_together
from .._backend.loops import Count, select, until
from .._backend.reductions import any_of
from .._element.discretisation import Discretisation
from .._element.element import (
    NARROWEST_SLACK,
    Declared,
    Element,
    element_at,
    follows_narrowest_start,
)
from .._equation.readings import may_be_rough
from .._equation.status import BREAKDOWNS, CURABLE, Fault, Status, fault, first_fault, no_fault
from .._error.audit import Audit
from .._galerkin.basis import lagrange_values
from .._plan.tolerance import Tolerance
from .advance import Proposal, Step
from .aiming import Aim, find_cause
from .breakdown import Trend, diagnosed
from .march import Buffers, Ending, Judgement, Reporter, State, Turn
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
from .stops import Stops

# The march gives up after this many trials for each element that it has room for, plus the spare.
_TRIALS_PER_ELEMENT, _SPARE_TRIALS = 4, 200
_NARROWEST = 32  # the least width of an element, in rounding errors of its offset from t0
_INCURABLE_WIDTH = (
    # If Newton's method still fails at a width of eps**this times the offset, narrowing will not
    # cure it.
    0.75
)
_BESIDE_BRANCH = 0.6  # that exponent where the Jacobian is nearly singular
_STRETCH = 1.05  # an element may be this much wider than planned, to reach a stop
# An element is a sliver if it uses less than this share of both its planned width and its allowed
# error.
_SLIVER = 0.1
# A trial that fails is narrowed, which keeps the solution up to the fault and can step over a
# single bad point. The fault is final at a width of these shares of the offset and of the interval.
_FAULT_OF_OFFSET, _FAULT_OF_LENGTH = 1e-3, 1e-9
# No element is asked to be more accurate than this multiple of the error in the kernel's integrals,
# because narrowing it would not lower that error.
_ABOVE_QUADRATURE = 10
# A rejected trial is a starting guess for the next if its error is at most this many times too
# large, and below the reciprocal of this number.
_NEAR_MISS = 1000


class Demands(NamedTuple):
    """What one march is asked for."""

    share: Array  # the share of the tolerance that one element's error may use
    widest_element: Array
    widest_panel: Array
    scale: Array  # (r,): max |y|, if an earlier march has found it


class _Control(NamedTuple):
    elements: Array
    start: Array
    width: Array  # of the next trial
    trials: Array
    accepted: Trial  # the last trial that was accepted
    rejected: Trial  # the last rejected trial since then, or zeros
    sizes: Sizes
    aim: Aim | None  # None if the data are known to be smooth
    # These two are None in a linear equation.
    trend: Trend | None
    near_miss: Array | None  # (r, n): the starting values that the rejected trial leaves
    forced_element: Fault  # as in `Ending`
    fault: Fault
    done: Array


class _Decision(NamedTuple):
    excess: Array  # the trial's error over the allowed error
    accept: Array
    fatal: Array  # whether the failure ends the march, because no narrower trial could cure it
    failure: Fault
    forced_element: Fault


class Adaptive(NamedTuple):
    system: Discretisation
    stops: Stops
    tolerance: Tolerance
    demands: Demands
    capacity: int
    row_sizes: Array  # (r,): near t0
    skip: Array  # whether to take no step at all
    report: Reporter | None

    def first(self) -> tuple[_Control, Array]:
        system, equation, scale = self.system, self.system.equation, self.demands.scale
        zero, none = jnp.zeros_like(equation.length), no_fault(equation.t0)
        no_values = jnp.zeros((equation.size, system.method.auditor.n), equation.dtype)
        no_size = jnp.zeros_like(scale)
        control = _Control(
            elements=jnp.int32(0),
            start=zero,
            width=self.demands.widest_element,
            trials=jnp.int32(0),
            accepted=Trial(zero, zero),
            rejected=Trial(zero, zero),
            sizes=Sizes(scale, no_size, system.probe and no_size, self.row_sizes),
            aim=Aim.at_nothing(equation) if may_be_rough(equation) else None,
            trend=None if equation.linear else Trend.none(equation),
            near_miss=None if equation.linear else no_values,
            forced_element=none,
            fault=none,
            done=self.skip,
        )
        return control, jnp.where(jnp.arange(self.capacity + 1) > 0, equation.length, 0)

    def loop(self, turn: Turn, state: State, buffers: Buffers) -> tuple[State, Buffers]:
        def attempt(state: State, buffers: Buffers) -> tuple[State, Buffers]:
            index = jnp.minimum(state.control.elements, self.capacity - 1)
            return turn(index, ~state.control.done, state, buffers)

        return until(lambda x: x.control.done, attempt, state, buffers, self.system.equation.real)

    def propose(self, state: State, index: Count) -> Proposal:
        control, system = state.control, self.system
        start, aim = control.start, control.aim
        between = self.stops.around(start, aim and aim.jumps)
        end = _end(start, control.width, between.next)
        if aim is not None:
            end = jnp.where(aim.kink_end < between.next, aim.kink_end, end)
        end = stored(jnp.where(self.is_last_chance(control), system.equation.length, end))
        element = element_at(
            system, start, end, Declared(start == between.last, end >= between.next)
        )
        return Proposal(index, element, between, new_edge=end, guess=self.guess(state, element))

    def judge(self, state: State, proposal: Proposal, step: Step) -> Judgement:
        control, equation = state.control, self.system.equation
        assert step.audit is not None
        decision = stored_together(self.decide(control, proposal, step, step.audit), equation.real)
        new = select(
            decision.accept,
            self.after_success(state, proposal, step, step.audit, decision),
            self.after_failure(state, proposal.element, step.audit, decision),
        )
        width = jnp.minimum(new.width, self.demands.widest_element)
        new = new._replace(
            width=jnp.fmax(width, self.narrowest(new.start)), trials=control.trials + 1
        )
        if self.report is not None:
            self.report(control.trials, new.start / equation.length)
        sound = ~(self.is_last_chance(control) & decision.forced_element.present)
        return Judgement(new, decision.accept, sound, control.sizes.rows)

    def ending(self, state: State) -> Ending:
        control, equation = state.control, self.system.equation
        failure, has_jumps = control.fault, control.aim is not None and control.aim.jumps.any
        if control.trend is not None:
            failure = diagnosed(equation, control.trend, failure, equation.t0 + control.start)
        return Ending(control.elements, failure, control.forced_element, has_jumps)

    def is_last_chance(self, control: _Control) -> Array:
        """Whether no room is left, so that this trial must reach t1."""
        most_trials = _TRIALS_PER_ELEMENT * self.capacity + _SPARE_TRIALS
        return (control.elements >= self.capacity - 1) | (control.trials > most_trials)

    def guess(self, state: State, element: Element) -> Array | None:
        """Newton's start. A wider trial that nearly passed is a good one, on the right branch."""
        if state.control.near_miss is None:
            return None
        method, (width, excess) = self.system.method, state.control.rejected
        error = excess * self.demands.share * self.tolerance.rtol
        near = (element.width < width) & (excess < _NEAR_MISS) & (error < 1 / _NEAR_MISS)
        places = method.test_nodes * jnp.where(near, element.width / width, 1)
        values = state.control.near_miss @ lagrange_values(places, method.auditor.nodes).T
        return jnp.where(near, values, state.frontier.last_y[:, None])

    def decide(self, control: _Control, proposal: Proposal, step: Step, audit: Audit) -> _Decision:
        system, element, failure, trend = self.system, proposal.element, step.fault, control.trend
        equation, start, last_chance = system.equation, control.start, self.is_last_chance(control)
        missed = 0 if system.pieces is None else _ABOVE_QUADRATURE * system.pieces.missed
        of_solution, of_derivative = excess_of(
            system,
            audit,
            sizes=with_element(control.sizes, audit),
            left_value=step.left_value,
            at_start=start == 0,
            tolerance=self.tolerance._replace(rtol=jnp.maximum(self.tolerance.rtol, missed)),
            share=self.demands.share,
        )
        passes_a_stop = last_chance & (proposal.between.next < equation.length)
        of_solution = jnp.where(failure.present | passes_a_stop, jnp.inf, of_solution)
        of_solution, of_derivative, failure = stored_together(
            (of_solution, of_derivative, failure), equation.real
        )

        narrow = element.width <= NARROWEST_SLACK * self.narrowest(start)
        fault_width = _FAULT_OF_OFFSET * start + _FAULT_OF_LENGTH * equation.length
        fault_is_located = element.width <= fault_width
        if trend is not None:
            hopeless = narrow | (element.width <= equation.eps**_INCURABLE_WIDTH * start)
            fault_is_located = jnp.where(
                failure.among(CURABLE | {Status.OVERFLOW}), hopeless, fault_is_located
            )
            runaway = narrow & (of_solution > 1) & trend.blows_up(equation)
            # Near a branch point, rounding errors dominate long before the narrowest element.
            thin = element.width <= equation.eps**_BESIDE_BRANCH * start
            stuck = thin & (of_solution > 1) & trend.turns_singular(equation)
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
        poor = accept & (of_solution > 1) & (last_chance | ~too_early_to_judge)
        forced_element = fault(Status.ROUGH_DATA, poor, element.first)
        return _Decision(
            excess=excess,
            accept=accept,
            fatal=failure.present & (last_chance | fault_is_located),
            failure=failure,
            forced_element=forced_element.renamed(Status.MAX_ELEMENTS, poor & last_chance),
        )

    def after_success(
        self, state: State, proposal: Proposal, step: Step, audit: Audit, decision: _Decision
    ) -> _Control:
        control, equation, element = state.control, self.system.equation, proposal.element
        end, aim, trend = proposal.new_edge, control.aim, control.trend
        assert end is not None and state.estimate is not None
        trial, at_stop = Trial(element.width, decision.excess), element.declared.right
        n, age = self.system.method.auditor.n, element.start - proposal.between.last
        cut_short = _STRETCH * element.width < control.width  # it ended early to meet a stop
        after_rejection = (control.rejected.width > 0) & (age > 0)
        width = width_after_success(n, trial, control.accepted, cut_short, after_rejection)
        if equation.singular:
            graded = width_beside_power(n, trial, age, equation.length, after_rejection)
            width = jnp.where(at_stop, width, jnp.maximum(width, graded))
        if equation.lookups is not None or audit.defect.sightings:
            # Sums of delays can lie very close together, and so can the edges of a pulse. The tiny
            # element between two of them must not shrink the next one.
            usual = jnp.maximum(control.width, jnp.where(at_stop, control.accepted.width, 0))
            sliver = (element.width < _SLIVER * usual) & (decision.excess < _SLIVER)
            width = jnp.where(sliver, jnp.maximum(width, usual), width)
        if aim is not None:  # an element that was cut at a kink says nothing of the next
            width = jnp.where(end == aim.kink_end, control.width, width)
            trial = trial._replace(width=jnp.where(end == aim.kink_end, 0, trial.width))
        forced_element = control.forced_element
        if equation.has_delays:
            # Each delay repeats a rough edge, and an element there may have to be accepted although
            # it is too inaccurate. If the tolerance still holds at the next edge, that element is
            # no longer blamed for any later failure.
            harmless = at_stop & state.estimate.within_tolerance
            forced_element = forced_element.renamed(Status.SUCCESS, harmless)
        return control._replace(
            elements=control.elements + 1,
            start=end,
            width=width,
            accepted=trial,
            rejected=Trial(0 * end, 0 * end),
            sizes=with_element(control.sizes, audit),
            aim=aim and aim.after_success(element, end, control.width),
            trend=trend and trend.add_element(element.width, age, audit.y.values, step.frontier),
            forced_element=first_fault(forced_element, decision.forced_element),
            done=end >= equation.length,
        )

    def after_failure(
        self, state: State, element: Element, audit: Audit, decision: _Decision
    ) -> _Control:
        control, system, equation = state.control, self.system, self.system.equation
        trial, last_y = Trial(element.width, decision.excess), state.frontier.last_y[:, None]
        n, at_stop = system.method.auditor.n, jnp.asarray(element.declared.left)
        deep = element.width < equation.eps * equation.length
        narrower = control._replace(
            width=width_after_failure(n, trial, control.rejected, at_stop, deep),
            rejected=trial,
            sizes=with_hints(control.sizes, audit, decision.failure.present),
            near_miss=None if equation.linear else _safe_start(audit, last_y),
            fault=select(decision.fatal, decision.failure, control.fault),
            done=decision.fatal,
        )
        if control.aim is None:
            return narrower
        wanted = ~(decision.accept | decision.fatal | control.done)
        y = jnp.where(decision.failure.present, last_y, audit.y.values)
        found = find_cause(system, element, y, audit.defect.sightings, wanted)
        harmless = self.demands.share * self.tolerance.rtol * element.width
        aim, is_new = control.aim.after_failure(
            equation, element, found, self.narrowest(element.start), harmless
        )
        # A break may have been the only reason for the failure, so the planned width is kept.
        again = control._replace(sizes=narrower.sizes, rejected=Trial(*[0 * element.width] * 2))
        return select(is_new, again, narrower)._replace(aim=aim)

    def narrowest(self, start: Array) -> Array:
        equation = self.system.equation
        return jnp.maximum(_NARROWEST * equation.eps * start, equation.least_width)


def _safe_start(rejected: Audit, last_y: Array) -> Array:
    """The values of a rejected trial, or the last value of y if g may have switched in that trial.

    A switch can push y past the very level that sets it off. Started from such values, both solves
    would switch too early, and agree. `Defect.switches` marks only large jumps, so any sign of
    roughness counts here: a needless restart only makes Newton's method work harder.
    """
    in_g = rejected.defect.in_g + rejected.defect.in_early_g
    return jnp.where(rejected.converges_slowly | any_of(in_g > 0), last_y, rejected.y.values)


def _end(start: Array, width: Array, stop: Array) -> Array:
    """Stretch or halve the last steps before a stop, so that no sliver is left."""
    left = stop - start
    return jnp.where(left <= _STRETCH * width, stop, start + jnp.minimum(width, left / 2))
