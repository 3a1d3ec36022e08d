"""What is kept of one member's solve, however it was found."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._adjoint.derivatives import values_at_ts
from .._adjoint.probe import probe_of
from .._backend.deferred import Context
from .._element.mesh import Mesh
from .._equation.equation import Equation
from .._march.march import Reporter
from .._march.pipeline import Result, result_shapes, solve_equation
from .._plan.plan import Inputs, Parameters, Plan
from .schedule import ALONE
from .stops import stops_of, stretched


class Group(NamedTuple):
    """What the members of one round have in common."""

    plan: Plan
    mesh: Mesh | None = None
    stops: Array | None = None  # those that the mesh was made for, if members have their own


class Record(NamedTuple):
    round: Array
    result: Result
    values: Array | None  # at `ts`


def on_shared_mesh(plan: Plan, room: int) -> Plan:
    return plan._replace(trial=True, elements=room, max_elements=room)


def find_record(
    parameters: Parameters,
    group: Group,
    context: Context | None = None,
    report: Reporter | None = None,
) -> Record:
    probe = None
    if context is not None and group.plan.has_tolerance:
        probe = probe_of(parameters, context.argnums, context.order)
    if (mesh := group.mesh) is None:
        result = solve_equation(parameters, group.plan, probe, report=report)
    else:
        stops = stops_of(parameters)
        if group.stops is not None:
            mesh = mesh._replace(edges=stretched(jnp, mesh.edges, group.stops, stops))
        result = solve_equation(parameters, group.plan, probe, mesh)
        # A member fails on a mesh that misses one of its stops, or has lost an element to rounding.
        fits = jnp.all(jnp.any(stops[:, None] == mesh.edges[None], axis=1))
        fits &= jnp.sum(jnp.diff(mesh.edges) > 0) == mesh.elements
        status = jnp.where(fits, result.fault.status, -1)
        result = result._replace(fault=result.fault._replace(status=status))
    values = None if parameters.inputs.ts is None else values_at_ts(result, parameters)
    return Record(jnp.int32(ALONE), result, values)


def record_shapes(equation: Equation, plan: Plan, inputs: Inputs) -> Record:
    result, values = result_shapes(equation, plan, inputs), None
    if inputs.ts is not None:
        values = jax.ShapeDtypeStruct((*inputs.ts.shape, equation.user_size), equation.dtype)
    return Record(result.elements, result, values)  # type: ignore[arg-type]


def for_report(record: Record) -> Record:
    """The record without the arrays that a `Report` does not need."""
    unread: Any = {"setting": None}
    if record.values is not None:
        unread |= {"coefficients": None, "edges": None}
    return record._replace(result=record.result._replace(**unread))


def resized(result: Result, room: int, terms: int) -> Result:
    """Cut or padded to so many elements, and so many terms on each."""
    coefficients, edges = result.coefficients[:room, :terms], result.edges[: room + 1]
    margins: Any = [(0, room - len(coefficients)), (0, terms - coefficients.shape[1]), (0, 0)]
    return result._replace(
        coefficients=jnp.pad(coefficients, margins),
        edges=jnp.concatenate([edges, jnp.broadcast_to(edges[-1], margins[0][1])]),
    )
