"""From a bound equation to its solution: survey, march, audit, estimate, status."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ._adaptive import Effort, adapt
from ._assembly import Discretisation
from ._derivatives import Found, with_derivatives
from ._equation import Equation
from ._estimate import Estimate, estimate, verdict
from ._fusion import pack, stored_together
from ._grading import grade
from ._loops import select, until, zeros
from ._marching import March, Reporter, march
from ._mesh import Mesh, anchors, fixed_mesh, follow_anchors
from ._options import Inputs, Plan
from ._scheme import Scheme
from ._solution import Solution
from ._splitting import Splitting, split_bands
from ._status import FIRST_INACCURATE, Fault, Status, fault, first_fault
from ._survey import Survey, survey
from ._tolerance import Tolerance, default_atol, default_rtol
from ._tracing import close_over

_PASSES = 6
# A kernel that relaxes far cancels most of its own terms, which magnifies their errors.
_QUADRATURE_RESERVE = 10

# Names for the results that a reverse derivative of a batch may keep, not compute again.
CHEAP_TO_KEEP, FACTORS = "solution", "factors"


class Outcome(NamedTuple):
    mesh: Mesh
    solved: March
    error: Array
    coarse: Array  # whether some component has no correct digit
    fault: Fault
    reach: Array
    excess: Array
    splitting: Splitting | None = None


def _integrated_rows(scheme: Scheme, seen: Survey) -> Array:
    return seen.used if scheme.indirect else jnp.ones_like(seen.used[:1])


def discretise(equation: Equation, plan: Plan) -> tuple[Discretisation, Survey]:
    scheme = plan.scheme(equation)
    seen = survey(equation)
    grading = grade(equation, _integrated_rows(scheme, seen)) if scheme.graded else None
    return Discretisation(equation, seen.scales, grading, None, scheme), seen


def run(live: Equation, plan: Plan, inputs: Inputs, report: Reporter | None = None) -> Solution:
    equation = lax.stop_gradient(live)
    system, seen = discretise(equation, plan)
    inputs = inputs.cast(equation)
    tolerance, bad_tolerance = _tolerance(equation, plan, lax.stop_gradient(inputs))
    # A sign may change at a breakpoint without passing through zero.
    crossing = seen.crossing
    if inputs.breakpoints is not None:
        crossing = fault(Status.SUCCESS, False, equation.t0)
    entry = first_fault(seen.fault, bad_tolerance, _unstable(system, plan, seen))

    if plan.adaptive:
        assert tolerance is not None
        stops = anchors(live, inputs.breakpoints)
        outcome = _refine(
            system, seen, lax.stop_gradient(stops), tolerance, plan, entry.found, report
        )
        edges = follow_anchors(_named(outcome.mesh.edges, CHEAP_TO_KEEP), stops)
    else:
        layout = plan.elements if inputs.edges is None else inputs.edges
        mesh, bad_mesh = fixed_mesh(live, layout, inputs.breakpoints)
        edges, entry = mesh.edges, first_fault(bad_mesh, entry)
        equal = inputs.edges is None and inputs.breakpoints is None
        mesh = mesh._replace(edges=lax.stop_gradient(edges))
        outcome = _on_mesh(system, seen, mesh, equal, tolerance, plan.estimate, report)

    nonfinite = outcome.fault.found & (outcome.fault.status < Status.INDEX_TOO_LOW.value)
    changes = nonfinite | (outcome.fault.status == Status.INDEX_CHANGE.value)
    found = first_fault(entry, select(changes, outcome.fault, crossing), outcome.fault)
    wrong = found.found & (found.status < FIRST_INACCURATE.value)
    reach = jnp.where(wrong, jnp.minimum(outcome.reach, found.time), outcome.reach)
    found, reach = stored_together((found, reach), equation.real)
    return _solution(
        dataclasses.replace(
            system, equation=live, splitting=_named(outcome.splitting, CHEAP_TO_KEEP)
        ),
        edges,
        plan,
        outcome._replace(fault=found, reach=reach),
    )


def _tolerance(equation: Equation, plan: Plan, inputs: Inputs) -> tuple[Tolerance | None, Fault]:
    if not plan.has_tolerance:
        return None, fault(Status.SUCCESS, False, equation.t0)
    rtol = jnp.asarray(
        default_rtol(equation.eps) if inputs.rtol is None else inputs.rtol, equation.real
    )
    sound, atol = rtol >= 0, inputs.atol
    if atol is not None:
        sound &= jnp.all(atol >= 0)
        hidden = equation.size - equation.shown
        atol = jnp.pad(jnp.broadcast_to(atol, equation.shown), (0, hidden), constant_values=jnp.inf)
    return Tolerance(rtol, atol), fault(Status.BAD_TOLERANCE, ~sound, equation.t0)


def _unstable(system: Discretisation, plan: Plan, seen: Survey) -> Fault:
    """Above index 1 the direct method can diverge from element to element."""
    exposed = not system.scheme.indirect and not plan.one_element and len(seen.ranks) > 2
    present = exposed and seen.ranks[1] < system.equation.size
    return fault(Status.UNSTABLE_METHOD, present, system.equation.t0)


def _auditing(system: Discretisation) -> Discretisation:
    return dataclasses.replace(system, scheme=system.scheme.auditor)


def _on_mesh(
    system: Discretisation,
    seen: Survey,
    mesh: Mesh,
    equal: bool,
    tolerance: Tolerance | None,
    audited: bool,
    report: Reporter | None,
) -> Outcome:
    equation = system.equation
    if not audited:
        solved, found = march(system, mesh, seen.ranks, equal=equal, report=report)
        error = jnp.full(equation.size, jnp.nan, equation.real)
        return Outcome(mesh, solved, error, jnp.array(False), found, equation.t1, error[0])
    scan = tolerance is not None
    second, found = march(
        _auditing(system), mesh, seen.ranks, equal=equal, scan=scan, report=report
    )
    none = fault(Status.SUCCESS, False, equation.t0)
    return _checked(system, seen, mesh, equal, tolerance, second, found, none, report)


def _checked(
    system: Discretisation,
    seen: Survey,
    mesh: Mesh,
    equal: bool,
    tolerance: Tolerance | None,
    second: March,
    found: Fault,
    shortfall: Fault,
    report: Reporter | None,
) -> Outcome:
    """Solve on a mesh that has been audited, and compare the two."""
    equation = system.equation
    first, own = march(system, mesh, None, equal=equal, report=report)
    found = first_fault(found, own)
    settled = jnp.where(shortfall.status == Status.MAX_ELEMENTS.value, shortfall.time, jnp.inf)
    settled -= 4 * equation.eps * (jnp.abs(equation.t0) + equation.length)
    result = estimate(system, mesh, first, second, seen.start, settled, tolerance)
    reach, excess, missed = equation.t1, jnp.zeros_like(equation.t1), shortfall
    if tolerance is not None:
        excess, missed, reach = verdict(system, result, tolerance, shortfall)
        # What overflows after rounding has taken over is the rounding.
        swamped = result.swamped & (found.status == Status.OVERFLOW.value)
        found = first_fault(fault(Status.ROUNDING, swamped, reach), found)
    found = first_fault(found, result.jump, missed)
    return Outcome(mesh, first, result.error, _coarse(result, equation.shown), found, reach, excess)


def _coarse(result: Estimate, shown: int) -> Array:
    allowed = result.scale / 2 + default_atol(1.0, result.scale, result.noise)
    # A component that is zero has no digits to get right.
    vanishes = result.scale < 2 * result.error
    sharp = jnp.any(result.error < 1e-3 * result.scale)
    return jnp.any((~(result.error <= allowed) & ~(vanishes & sharp))[:shown])


def _refine(
    system: Discretisation,
    seen: Survey,
    stops: Array,
    tolerance: Tolerance,
    plan: Plan,
    skip: Array,
    report: Reporter | None,
) -> Outcome:
    """Choose elements, and choose again, more strictly, while the global error is too large."""

    def one_pass(share: Array, widest: Array) -> Outcome:
        assert system.grading is not None
        # A constraint that is not differentiated amplifies the errors of its integrals.
        margin = share * (0.1 if system.second_kind else 1e-3)
        splitting, missed = split_bands(
            system.equation,
            system.scales,
            system.grading,
            _integrated_rows(system.scheme, seen),
            system.scheme.points,
            margin * tolerance.rtol / _QUADRATURE_RESERVE,
        )
        split = dataclasses.replace(system, splitting=splitting)
        # Elements that followed the errors of the quadrature would be wasted.
        reachable = tolerance._replace(rtol=jnp.maximum(tolerance.rtol, missed / margin))
        mesh, second, found, shortfall = adapt(
            _auditing(split),
            seen,
            stops,
            reachable,
            Effort(share, widest),
            plan.max_elements,
            skip,
            report,
        )
        outcome = _checked(split, seen, mesh, False, tolerance, second, found, shortfall, report)
        rough = (missed > 0) & (outcome.fault.status >= FIRST_INACCURATE.value)
        found = first_fault(fault(Status.ROUGH_KERNEL, rough, outcome.reach), outcome.fault)
        return outcome._replace(fault=found, splitting=splitting)

    length, real = system.equation.length, system.scheme.dtype
    effort = Effort(jnp.full_like(length, 0.25), length)
    traced_pass, shapes = close_over(one_pass, *effort)

    # A member of a batch that is done repeats its last pass, which costs less than guarding it.
    def improve(state: tuple[list[Array], Outcome]) -> tuple[list[Array], Outcome]:
        search = unpack(state[0])
        outcome = traced_pass(*search.effort)
        return pack(_next_search(search, outcome), real)[0], outcome

    none, no = fault(Status.SUCCESS, False, length), jnp.array(False)
    packed, unpack = pack(Search(jnp.int32(0), effort, effort, jnp.inf * length, none, no), real)
    packed, outcome = until(lambda state: unpack(state[0]).done, improve, (packed, zeros(shapes)))
    rounding = outcome.fault.status == Status.ROUNDING.value
    cause = first_fault(unpack(packed).final_cause, outcome.fault)
    return outcome._replace(fault=select(rounding, outcome.fault, cause))


class Search(NamedTuple):
    passes: Array
    effort: Effort  # of the next pass
    best_effort: Effort
    least_excess: Array
    final_cause: Fault  # set while the best pass is being repeated, to get its values back
    done: Array


def _next_search(search: Search, outcome: Outcome) -> Search:
    status, first = outcome.fault.status, search.passes == 0
    # Rounding that only just fails gets one more try.
    marginal = (status == Status.ROUNDING.value) & first & (outcome.excess < 10)
    hopeful = (marginal | (status == Status.TOLERANCE_NOT_MET.value)) & (
        search.passes < _PASSES - 1
    )
    worse = outcome.excess > search.least_excess
    go_back = ~hopeful & worse & (status >= FIRST_INACCURATE.value)
    # Errors in the integral over the past show in no element's tail; only width lowers them.
    stricter = Effort(
        search.effort.share * jnp.clip(0.25 / outcome.excess, 1e-4, 0.25),
        jnp.max(jnp.diff(outcome.mesh.edges)) * jnp.where(first, 0.8, 0.5),
    )
    following = Search(
        passes=search.passes + 1,
        effort=select(go_back, search.best_effort, stricter),
        best_effort=select(worse, search.best_effort, search.effort),
        least_excess=jnp.minimum(outcome.excess, search.least_excess),
        final_cause=outcome.fault._replace(status=jnp.where(go_back, status, 0)),
        done=search.done,
    )
    done = search.done | search.final_cause.found | ~(hopeful | go_back)
    return select(done, search._replace(done=done), following)


def _named(tree: Any, name: str) -> Any:
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, name), tree)


def _solution(system: Discretisation, edges: Array, plan: Plan, outcome: Outcome) -> Solution:
    equation, status, count = system.equation, outcome.fault.status, outcome.mesh.elements
    failed, coefficients = outcome.fault.found, outcome.solved.coefficients
    # After a fault, the adaptive mesh stops short; the rest is one element without values.
    unsolved = jnp.arange(len(coefficients)) >= count
    short = outcome.mesh.edges[count] < outcome.mesh.edges[-1]
    discard = (failed & plan.throw) | (unsolved & short)
    coefficients = jnp.where(discard[:, None, None, None], jnp.nan, coefficients)
    usable = ~failed
    if not plan.throw:
        usable |= (status >= FIRST_INACCURATE.value) & ~short & jnp.all(jnp.isfinite(outcome.error))
    used = None if isinstance(count, int) else count
    coefficients, used, usable = _named((coefficients, used, usable), CHEAP_TO_KEEP)
    found = Found(used, _named(outcome.solved.factors, FACTORS), usable)
    coefficients = with_derivatives(coefficients, system, edges, found)[:, 0, : equation.shown]

    # The estimate speaks only for values that solve the equation that was given.
    wrong = short | (failed & (status < FIRST_INACCURATE.value))
    error = jnp.where(wrong & plan.estimate, jnp.inf, outcome.error[: equation.shown])
    return Solution(
        _coefficients=jnp.swapaxes(coefficients, 1, 2),
        _offsets=edges,
        _times=jnp.stack([equation.t0, equation.t1, outcome.fault.time, outcome.reach]),
        _codes=jnp.stack([jnp.int32(code) for code in (status, count + short, outcome.coarse, -1)]),
        error=error[0] if equation.scalar else error,
        _scalar=equation.scalar,
        _method="indirect" if system.scheme.indirect else "direct",
    )
