"""What is kept of one member's solve, however it was found."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._control.derivatives import values_at_ts
from .._control.fixed import Reporter
from .._control.pipeline import Found, find, found_shapes
from .._control.plan import Inputs, Parameters, Plan
from .._equation.equation import Equation
from .._marching.mesh import Mesh, anchors
from .schedule import ALONE


class Group(NamedTuple):
    """What the members of one round have in common."""

    plan: Plan
    mesh: Mesh | None = None


class Record(NamedTuple):
    round: Array
    found: Found
    values: Array | None  # at `ts`


def on_shared_mesh(plan: Plan, room: int) -> Plan:
    return plan._replace(trial=True, elements=room, max_elements=room)


def find_record(
    parameters: Parameters,
    group: Group,
    moving: tuple[int, ...] = (),
    report: Reporter | None = None,
) -> Record:
    found = find(parameters, group.plan, moving, group.mesh, report)
    if group.mesh is not None:
        # A member whose own delays or breakpoints are not edges of the shared mesh fails on it.
        stops = anchors(parameters.equation(), parameters.inputs.breakpoints)
        fits = jnp.all(jnp.any(stops[:, None] == group.mesh.edges[None], axis=1))
        status = jnp.where(fits, found.fault.status, -1)
        found = found._replace(fault=found.fault._replace(status=status))
    values = None if parameters.inputs.ts is None else values_at_ts(found, parameters)
    return Record(jnp.int32(ALONE), found, values)


def record_shapes(equation: Equation, plan: Plan, inputs: Inputs) -> Record:
    found, values = found_shapes(equation, plan, inputs), None
    if inputs.ts is not None:
        values = jax.ShapeDtypeStruct((*inputs.ts.shape, equation.shown), equation.dtype)
    return Record(found.elements, found, values)  # type: ignore[arg-type]


def bare(record: Record) -> Record:
    """Only what its report needs."""
    unread: Any = {"setting": None}
    if record.values is not None:
        unread |= {"coefficients": None, "edges": None}
    return record._replace(found=record.found._replace(**unread))


def resized(found: Found, room: int, terms: int) -> Found:
    """Cut or padded to so many elements, and so many terms on each."""
    coefficients, edges = found.coefficients[:room, :terms], found.edges[: room + 1]
    margins: Any = [(0, room - len(coefficients)), (0, terms - coefficients.shape[1]), (0, 0)]
    return found._replace(
        coefficients=jnp.pad(coefficients, margins),
        edges=jnp.concatenate([edges, jnp.broadcast_to(edges[-1], margins[0][1])]),
    )
