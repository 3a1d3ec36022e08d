"""From an equation to its solution: survey, march, estimate, status. No part has a derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.fusion import stored_together
from .._backend.loops import select
from .._backend.tracing import inlined
from .._equation.equation import Equation
from .._equation.status import INACCURATE, Fault, Status, fault, first_fault, no_fault
from .._index.reduction import Scales
from .._index.survey import Survey, survey
from .._marching.element import Discretisation, Probe
from .._marching.lag_survey import survey_lags
from .._marching.mesh import Mesh, anchors, fixed_mesh, parts_from_edge
from .fixed import Reporter, march_over
from .plan import Inputs, Parameters, Plan
from .refinement import FIRST_SHARE, integral_accuracy, solve_to_tolerance
from .tolerance import read_tolerance
from .verdict import Outcome

# Faults of the march that come before a change of structure that the survey saw further on.
_MORE_PRECISE = frozenset(
    {
        Status.NONFINITE_A,
        Status.NONFINITE_KERNEL,
        Status.NONFINITE_RHS,
        Status.RANK_CHANGE,
        Status.INDEX_CHANGE,
    }
)
_AT_ANCHOR = 1000  # roundings of t within which a fault lies at a declared edge


class Setting(NamedTuple):
    """What the derivative of a solution must know of how it was found."""

    scales: Scales
    used: Array
    accuracy: Array
    widest: Array
    usable: Array  # whether it has a derivative


class Found(NamedTuple):
    coefficients: Array  # (capacity, n, r), for the unit interval
    edges: Array
    elements: Array  # of the elements in use
    fault: Fault
    reach: Array  # the time up to which it is good
    error: Array  # (r,)
    coarse: Array  # whether some component has no correct digit
    at_anchor: Array  # whether the fault lies at a declared edge
    setting: Setting


def discretise(
    equation: Equation, plan: Plan, scales: Scales, used: Array, probe: Probe | None
) -> Discretisation:
    given = not (plan.adaptive or plan.trial)
    method, length = plan.discretisation(equation), equation.length
    system = Discretisation(
        equation=equation,
        scales=scales,
        regular=~jnp.any(used[1:]),
        method=method,
        accuracy=length,
        widest=length,
        shared=given or plan.trial,
        given=given,
        scans=plan.has_tolerance,
        probe=probe,
    )
    return system._replace(accuracy=integral_accuracy(system, 0.0))


def with_pieces(system: Discretisation, plan: Plan, used: Array) -> Discretisation:
    """Without a tolerance, a rough kernel is followed only as finely as the mesh follows y."""
    finest = 0.0 if plan.has_tolerance else 0.5 / plan.elements
    return system._replace(pieces=survey_lags(system, used, finest))


def given_mesh(equation: Equation, plan: Plan, inputs: Inputs) -> tuple[Mesh, Fault]:
    layout = plan.elements if inputs.edges is None else inputs.edges
    return fixed_mesh(equation, layout, anchors(equation, inputs.breakpoints))


@inlined()
def find(
    parameters: Parameters,
    plan: Plan,
    moving: tuple[int, ...] = (),
    mesh: Mesh | None = None,
    report: Reporter | None = None,
) -> Found:
    """Solve one equation. A `mesh` is tried in place of choosing one.

    With a tolerance, the mesh must also resolve the derivative along the leaves that are `moving`.
    """
    probe = parameters.probe(moving) if plan.has_tolerance else None
    equation, inputs = lax.stop_gradient((parameters.equation(), parameters.inputs))
    seen, stops = survey(equation), anchors(equation, inputs.breakpoints)
    system, none = discretise(equation, plan, seen.scales, seen.used, probe), no_fault(equation.t0)
    graded = system.method.graded
    system = system._replace(summing=graded, local=plan.local and plan.has_tolerance and graded)
    tolerance, bad_tolerance = (
        read_tolerance(equation, inputs) if plan.has_tolerance else (None, none)
    )
    entry = first_fault(seen.fault, bad_tolerance, _unstable(system, plan, seen))

    if plan.adaptive and mesh is None:
        assert tolerance is not None
        capacity = plan.max_elements
        outcome, system = solve_to_tolerance(
            system, seen, stops, tolerance, capacity, entry.found, report
        )
    else:
        equal = mesh is None and inputs.edges is None and len(stops) == 1
        mesh, bad_mesh = given_mesh(equation, plan, inputs) if mesh is None else (mesh, none)
        entry = first_fault(bad_mesh, entry)
        if tolerance is not None:
            system = system._replace(
                accuracy=integral_accuracy(system, FIRST_SHARE * tolerance.rtol)
            )
        system = with_pieces(system, plan, seen.used)
        outcome = march_over(system, seen, mesh, equal, stops, tolerance, report)

    if probe is not None and equation.lookups is not None:
        missed = parts_from_edge(probe.shifted, inputs.breakpoints, equation.real)
        resolved = outcome.verdict.resolves_derivative & ~missed
        outcome = outcome._replace(verdict=outcome.verdict._replace(resolves_derivative=resolved))

    # A sign may change at an anchor without passing through zero.
    crossing = select(outcome.has_jumps, none, seen.crossing) if len(stops) == 1 else none
    own = outcome.verdict.fault
    found = first_fault(entry, select(own.among(_MORE_PRECISE), own, crossing), own)
    return _found(system, plan, seen, stops, outcome, stored_together(found, equation.real))


def _unstable(system: Discretisation, plan: Plan, seen: Survey) -> Fault:
    """Above index 1 the direct method can diverge from element to element."""
    equation = system.equation
    exposed = not system.method.indirect and plan.marches(equation) and len(seen.ranks) > 2
    return fault(Status.UNSTABLE_METHOD, exposed and seen.ranks[1] < equation.size, equation.t0)


def _found(
    system: Discretisation, plan: Plan, seen: Survey, stops: Array, outcome: Outcome, found: Fault
) -> Found:
    equation, (edges, count), verdict = system.equation, outcome.mesh, outcome.verdict
    inaccurate = found.among(INACCURATE)
    # After a fault, the adaptive mesh stops short; the rest is one element without values.
    short = edges[count] < edges[-1]
    unsolved = jnp.arange(len(edges) - 1) >= count
    discard = (found.found & plan.throw) | (unsolved & short)
    coefficients = jnp.where(discard[:, None, None], jnp.nan, outcome.coefficients)
    usable = ~found.found
    if not plan.throw:
        usable |= inaccurate & ~short & jnp.all(jnp.isfinite(verdict.error))
    usable &= verdict.resolves_derivative | found.found
    # The estimate speaks only for values that solve the equation that was given.
    wrong = short | (found.found & ~inaccurate)
    distance = jnp.abs(jnp.append(stops, 0) - (found.time - equation.t0)).min()
    return Found(
        coefficients=jnp.swapaxes(coefficients, 1, 2),
        edges=edges,
        elements=jnp.int32(count + short),
        fault=found,
        reach=jnp.where(wrong, jnp.minimum(verdict.reach, found.time), verdict.reach),
        error=jnp.where(wrong & plan.estimate, jnp.inf, verdict.error),
        coarse=verdict.coarse,
        at_anchor=distance <= _AT_ANCHOR * equation.eps * jnp.abs(found.time) + equation.eps**2,
        setting=Setting(seen.scales, seen.used, system.accuracy, system.widest, usable),
    )


def found_shapes(equation: Equation, plan: Plan, inputs: Inputs) -> Found:
    """The shapes of what `find` returns, from those of its input, without tracing it."""
    r, (rows, m), real = equation.size, equation.kernel_shape, equation.real
    capacity = plan.max_elements
    if not plan.adaptive:
        mesh = jax.eval_shape(lambda *x: given_mesh(x[0], plan, x[1])[0].edges, equation, inputs)
        capacity = len(mesh) - 1

    def array(*shape: int, dtype: object = real) -> Array:
        return jax.ShapeDtypeStruct(shape, np.dtype(dtype))  # type: ignore[return-value, call-overload]

    flag, integer, n = (
        array(dtype=bool),
        array(dtype=np.int32),
        plan.discretisation(equation).main.n,
    )
    rounds, units = 0 if equation.explicit else equation.rounds, 1 if equation.large else r
    scales = Scales(
        array(rows, units), array(rows, m), array(units), array(m), array(rows, dtype=bool)
    )
    setting = Setting(scales, array(rounds + 1, rows, dtype=bool), array(), array(), flag)
    coefficients, found = array(capacity, n, r, dtype=equation.dtype), Fault(integer, array())
    return Found(
        coefficients, array(capacity + 1), integer, found, array(), array(r), flag, flag, setting
    )
