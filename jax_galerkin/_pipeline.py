"""From a bound equation to its solution: survey, march, audit, estimate, status."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ._backend.fusion import stored_together
from ._backend.loops import select
from ._control.derivatives import Found, with_derivatives
from ._control.outcome import Outcome, integrated_rows, solve_on_mesh
from ._control.refinement import solve_to_tolerance
from ._equation.equation import Equation
from ._equation.status import FIRST_INACCURATE, Fault, Status, fault, first_fault
from ._index.survey import Survey, survey
from ._marching.element import Discretisation
from ._marching.grading import grade
from ._marching.march import Reporter
from ._marching.mesh import anchors, fixed_mesh, follow_anchors
from ._marching.tolerance import Tolerance, default_rtol
from ._options import Inputs, Plan
from ._solution import Solution

# Names for the results that a reverse derivative of a batch may keep, not compute again.
CHEAP_TO_KEEP, FACTORS = "solution", "factors"


def discretise(equation: Equation, plan: Plan) -> tuple[Discretisation, Survey]:
    scheme = plan.scheme(equation)
    seen = survey(equation)
    grading = grade(equation, integrated_rows(scheme, seen)) if scheme.graded else None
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
        outcome = solve_to_tolerance(
            system, seen, lax.stop_gradient(stops), tolerance, plan, entry.found, report
        )
        edges = follow_anchors(_named(outcome.mesh.edges, CHEAP_TO_KEEP), stops)
    else:
        layout = plan.elements if inputs.edges is None else inputs.edges
        mesh, bad_mesh = fixed_mesh(live, layout, inputs.breakpoints)
        edges, entry = mesh.edges, first_fault(bad_mesh, entry)
        equal = inputs.edges is None and inputs.breakpoints is None
        mesh = mesh._replace(edges=lax.stop_gradient(edges))
        outcome = solve_on_mesh(system, seen, mesh, equal, tolerance, plan.estimate, report)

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


def _named(tree: Any, name: str) -> Any:
    def mark(leaf: Array) -> Array:
        # `jax.checkpoint` fails when asked to keep a complex array.
        if jnp.iscomplexobj(leaf):
            return lax.complex(mark(leaf.real), mark(leaf.imag))
        return checkpoint_name(leaf, name)

    return jax.tree.map(mark, tree)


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
