"""From an equation to its solution: survey, march, estimate, status. No part has a derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.fusion import stored_together
from .._backend.tracing import inlined
from .._element.discretisation import Discretisation, Probe
from .._element.mesh import Mesh, anchors, fixed_mesh
from .._element.spots import find_spot
from .._equation.equation import Equation
from .._equation.status import INACCURATE, Fault, Status, fault, first_fault, no_fault
from .._error.modes import with_unseen_growth
from .._error.verdict import Outcome
from .._index.reduction import Scales
from .._index.survey import Survey, survey_equation
from .._plan.plan import Inputs, Parameters, Plan
from .._plan.tolerance import read_tolerance
from .._scan.lag_survey import survey_lags
from .given import Given
from .march import Reporter, march
from .refinement import FIRST_SHARE, integral_accuracy, solve_to_tolerance
from .stops import Stops

# The survey samples only a few times. If the march reports one of these, its time is the more
# precise, so it takes precedence over a change of rank or index that the survey found.
_MORE_PRECISE = frozenset(
    {
        Status.NONFINITE_A,
        Status.NONFINITE_KERNEL,
        Status.NONFINITE_RHS,
        Status.RANK_CHANGE,
        Status.INDEX_CHANGE,
    }
)
# A fault within this many roundings of t from a declared edge counts as lying on it.
_AT_ANCHOR = 1000


class DerivativeSetting(NamedTuple):
    """What the derivative of a solution must know of how it was found."""

    scales: Scales
    used_rows: Array
    accuracy: Array
    widest_panel: Array
    usable: Array  # false if the solve failed or did not resolve the derivative, which is then NaN
    may_be_masked: Array  # whether it is one of a family in which some member has succeeded


class Result(NamedTuple):
    """All that one solve gives, in arrays of a fixed size."""

    coefficients: Array  # (capacity, n, r), for the unit interval
    edges: Array
    elements: Array  # how many are in use
    fault: Fault
    good_until: Array  # the time up to which the tolerance is met
    error: Array  # (r,)
    coarse: Array  # whether some component has no correct digit
    at_anchor: Array  # whether the fault lies at a declared edge
    setting: DerivativeSetting


def discretise(
    equation: Equation, plan: Plan, scales: Scales, used_rows: Array, probe: Probe | None
) -> Discretisation:
    given = not (plan.adaptive or plan.trial)
    method, length = plan.discretisation(equation), equation.length
    system = Discretisation(
        equation=equation,
        scales=scales,
        unconstrained=~jnp.any(used_rows[1:]),
        method=method,
        accuracy=length,
        widest_panel=length,
        shared_mesh=given or plan.trial,
        mesh_is_given=given,
        stretched=plan.trial and plan.own_stops,
        scans=plan.has_tolerance,
        spots=tuple(
            find_spot(lax.stop_gradient(equation), i) if plan.has_tolerance else None
            for i in range(len(equation.terms))
        ),
        probe=probe,
    )
    return system._replace(accuracy=integral_accuracy(system, 0.0))


def with_pieces(system: Discretisation, plan: Plan, used_rows: Array) -> Discretisation:
    """Without a tolerance, a rough kernel is followed only as finely as the mesh follows y."""
    finest = 0.0 if plan.has_tolerance else 0.5 / plan.elements
    return system._replace(pieces=survey_lags(system, used_rows, finest))


def given_mesh(equation: Equation, plan: Plan, inputs: Inputs) -> tuple[Mesh, Fault]:
    layout = plan.elements if inputs.edges is None else inputs.edges
    return fixed_mesh(equation, layout, anchors(equation, inputs.breakpoints))


@inlined()
def solve_equation(
    parameters: Parameters,
    plan: Plan,
    probe: Probe | None = None,
    mesh: Mesh | None = None,
    report: Reporter | None = None,
) -> Result:
    """Solve one equation. If a `mesh` is given, it is tried in place of choosing one.

    The mesh must also resolve the derivative along any `probe`.
    """
    equation, inputs = lax.stop_gradient((parameters.equation(), parameters.inputs))
    survey = survey_equation(equation)
    stops = Stops(equation, anchors(equation, inputs.breakpoints))
    unbroken = len(stops.anchors) == 1
    system = discretise(equation, plan, survey.scales, survey.used_rows, probe)
    none = no_fault(equation.t0)
    graded = system.method.graded
    system = system._replace(
        uses_running_sums=graded, local_control=plan.local_control and plan.has_tolerance and graded
    )
    tolerance, bad_tolerance = (
        read_tolerance(equation, inputs) if plan.has_tolerance else (None, none)
    )
    entry = first_fault(survey.fault, bad_tolerance, _unstable(system, plan, survey))

    if plan.adaptive and mesh is None:
        assert tolerance is not None
        capacity = plan.max_elements
        outcome, system = solve_to_tolerance(
            system,
            survey,
            stops=stops,
            tolerance=tolerance,
            capacity=capacity,
            skip=entry.present,
            report=report,
        )
    else:
        equal = mesh is None and inputs.edges is None and unbroken
        mesh, bad_mesh = given_mesh(equation, plan, inputs) if mesh is None else (mesh, none)
        entry = first_fault(bad_mesh, entry)
        if tolerance is not None:
            system = system._replace(
                accuracy=integral_accuracy(system, FIRST_SHARE * tolerance.rtol)
            )
        system = with_pieces(system, plan, survey.used_rows)
        outcome = march(system, survey, tolerance, Given.of(system, mesh, equal, stops, report))
        outcome = with_unseen_growth(system, outcome)

    of_march, crossing = outcome.verdict.fault, []
    # At an anchor or a located jump, a determinant may change sign without passing through zero. So
    # a change of sign counts only if there is neither.
    if unbroken and not equation.explicit:
        superseded = of_march.among(_MORE_PRECISE) | outcome.has_jumps
        crossing = [survey.crossing.renamed(Status.SUCCESS, superseded)]
    crowded = [fault(Status.ROUGH_KERNEL, ~x.alone, x.t) for x in system.spots if x is not None]
    failure = stored_together(first_fault(entry, *crossing, of_march, *crowded), equation.real)
    return _result_of(
        system, plan, survey, stops=stops, outcome=outcome, failure=failure, throw=inputs.throw != 0
    )


def _unstable(system: Discretisation, plan: Plan, survey: Survey) -> Fault:
    """Above index 1 the direct method can diverge from element to element."""
    equation = system.equation
    exposed = not system.method.indirect and plan.marches(equation) and len(survey.ranks) > 2
    return fault(Status.UNSTABLE_METHOD, exposed and survey.ranks[1] < equation.size, equation.t0)


def _result_of(
    system: Discretisation,
    plan: Plan,
    survey: Survey,
    *,
    stops: Stops,
    outcome: Outcome,
    failure: Fault,
    throw: Array,
) -> Result:
    equation, (edges, count), verdict = system.equation, outcome.mesh, outcome.verdict
    inaccurate = failure.among(INACCURATE)
    # After a fault, the adaptive mesh stops short; the rest is one element without values.
    short = edges[count] < edges[-1]
    unsolved = jnp.arange(len(edges) - 1) >= count
    discard = (failure.present & throw) | (unsolved & short)
    coefficients = jnp.where(discard[:, None, None], jnp.nan, outcome.coefficients)
    only_inaccurate = inaccurate & ~short & jnp.all(jnp.isfinite(verdict.error))
    usable = ~failure.present | (only_inaccurate & ~throw)
    usable &= verdict.resolves_derivative | failure.present
    # The error estimate holds only if the values solve the given equation on the whole interval.
    wrong = short | (failure.present & ~inaccurate)
    wrong |= jnp.any(jnp.array([False, *(~x.alone for x in system.spots if x is not None)]))
    distance = jnp.abs(jnp.append(stops.anchors, 0) - (failure.time - equation.t0)).min()
    return Result(
        coefficients=jnp.swapaxes(coefficients, 1, 2),
        edges=edges,
        elements=jnp.int32(count + short),
        fault=failure,
        good_until=jnp.where(
            wrong, jnp.minimum(verdict.good_until, failure.time), verdict.good_until
        ),
        error=jnp.where(wrong & plan.estimate, jnp.inf, verdict.error),
        coarse=verdict.coarse,
        at_anchor=distance <= _AT_ANCHOR * equation.eps * jnp.abs(failure.time) + equation.eps**2,
        setting=DerivativeSetting(
            scales=survey.scales,
            used_rows=survey.used_rows,
            accuracy=system.accuracy,
            widest_panel=system.widest_panel,
            usable=usable,
            may_be_masked=jnp.array(False),
        ),
    )


def result_shapes(equation: Equation, plan: Plan, inputs: Inputs) -> Result:
    """The shapes of what `solve_equation` returns, from those of its input, without tracing it."""
    r, (rows, m), real = equation.size, equation.kernel_shape, equation.real
    capacity = plan.max_elements
    if not plan.adaptive:
        mesh = jax.eval_shape(lambda *x: given_mesh(x[0], plan, x[1])[0].edges, equation, inputs)
        capacity = len(mesh) - 1

    def array(*shape: int, dtype: object = real) -> Array:
        return jax.ShapeDtypeStruct(shape, np.dtype(dtype))  # type: ignore[return-value, call-overload]

    flag = array(dtype=bool)
    integer = array(dtype=np.int32)
    n = plan.discretisation(equation).main.n
    rounds, units = 0 if equation.explicit else equation.rounds, 1 if equation.large else r
    scales = Scales(
        A=array(rows, units),
        kernel=array(rows, m),
        units=array(units),
        integrand_units=array(m),
        replaced=array(rows, dtype=bool),
    )
    setting = DerivativeSetting(
        scales=scales,
        used_rows=array(rounds + 1, rows, dtype=bool),
        accuracy=array(),
        widest_panel=array(),
        usable=flag,
        may_be_masked=flag,
    )
    coefficients, failure = array(capacity, n, r, dtype=equation.dtype), Fault(integer, array())
    return Result(
        coefficients=coefficients,
        edges=array(capacity + 1),
        elements=integer,
        fault=failure,
        good_until=array(),
        error=array(r),
        coarse=flag,
        at_anchor=flag,
        setting=setting,
    )
