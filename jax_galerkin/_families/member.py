"""A solve that JAX can transform. Mapped over members, it becomes a family that shares meshes."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._adjoint.derivatives import differentiable_coefficients, differentiable_edges, values_at_ts
from .._backend.deferred import Context, as_result_of, search
from .._backend.members import for_any_member
from .._backend.recording import example_of
from .._backend.tracing import Closure, close_over
from .._equation.equation import Equation
from .._march.pipeline import Result, result_shapes
from .._plan.one_element import one_element_plan
from .._plan.plan import Inputs, Parameters, Plan
from .chunks import padded, spare_bytes
from .records import Group, Record, find_record, record_shapes, resized
from .schedule import ONE_ELEMENT
from .stops import stops_differ
from .traced import Family

# The most elements of a shared mesh under a trace. Every member pays for that room. So the quick
# members of a linear equation that needs no grading have less, and some more for each breakpoint.
_SHARED_ROOM, _SHARED_ROOM_IF_QUICK, _ROOM_FOR_BREAKPOINT = 256, 64, 4
# A derivative needs the coefficients. If they take more than the `spare_bytes`, the family is
# solved again for the derivative, slab by slab. For quick members, storage already dominates above
# this limit, so they then keep only the room of a shared mesh.
_KEPT_BYTES_IF_QUICK = 2**23


class Members(NamedTuple):
    """The members of a family, each as the `Parameters` of one solve."""

    arrays: list[Array]  # those that differ, with a leading axis of members
    parameters_of: Closure  # from one row of each
    abstract: Parameters  # these two hold only shapes and types
    abstract_equation: Equation

    @staticmethod
    def of(parameters_of: Callable[[list[Array]], Parameters], arrays: list[Array]) -> "Members":
        closure, abstract = close_over(parameters_of, [example_of(x, 1) for x in arrays])
        return Members(arrays, closure, abstract, jax.eval_shape(Parameters.equation, abstract))

    @property
    def size(self) -> int:
        return len(self.arrays[0])

    def have_own_stops(self) -> bool:
        examples = [example_of(x, 1) for x in self.arrays]
        return stops_differ(self.parameters_of, examples, [True] * len(examples))


def solve_one(parameters: Parameters, abstract_equation: Equation, plan: Plan) -> Record:
    """Solve one problem under a trace. `abstract_equation` holds only shapes and types."""
    return _solve_member(parameters, _family_of(parameters, abstract_equation, plan))


def solve_family(
    members: Members, plan: Plan, chunk: int | None, report: Callable[[Parameters, Record], Any]
) -> Any:
    """The `report` of each member, along a leading axis."""
    size, equation, inputs = members.size, members.abstract_equation, members.abstract.inputs
    family = _family_of(members.abstract, equation, plan)._replace(
        terms=most_terms(plan, equation, inputs),
        chunk=chunk,
        always_chunked=True,
        own_stops=members.have_own_stops(),
    )
    element_bytes = equation.dtype.itemsize * (equation.size * family.terms + 1)
    slabs = 1
    if inputs.ts is not None:
        most = _KEPT_BYTES_IF_QUICK if family.shared_room < _SHARED_ROOM else spare_bytes()
        if family.shares_meshes(size) and size * family.room * element_bytes > most:
            family = family._replace(room=family.shared_room)
        slabs = min(math.ceil(size * family.room * element_bytes / spare_bytes()), size)

    @jax.vmap
    def solve_slab(own: list[Array]) -> Any:
        parameters = members.parameters_of(own)
        return report(parameters, _solve_member(parameters, family))

    if slabs == 1:
        return solve_slab(members.arrays)
    parts = [padded(x, slabs).reshape(slabs, -1, *x.shape[1:]) for x in members.arrays]
    reports = lax.map(jax.checkpoint(solve_slab, prevent_cse=False), parts)
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:size], reports)


def first_try(plan: Plan, abstract_equation: Equation, inputs: Inputs) -> Plan | None:
    """The plan of a first try on one element, if any.

    A nonlinear equation passes it too seldom to repay its compile time.
    """
    return one_element_plan(plan, abstract_equation, inputs) if abstract_equation.linear else None


def most_terms(plan: Plan, abstract_equation: Equation, inputs: Inputs) -> int:
    """A family's results have room for this many on each element, however they were found."""
    return (
        (one_element_plan(plan, abstract_equation, inputs) or plan)
        .discretisation(abstract_equation)
        .main.n
    )


def _family_of(parameters: Parameters, abstract_equation: Equation, plan: Plan) -> Family:
    one_element = first_try(plan, abstract_equation, parameters.inputs)
    shapes = record_shapes(abstract_equation, plan, parameters.inputs)
    return Family(
        plan=plan,
        one_element=one_element,
        abstract_equation=abstract_equation,
        structure=jax.tree.structure(parameters),
        shapes=shapes,
        room=len(shapes.result.coefficients),
        terms=(one_element or plan).discretisation(abstract_equation).main.n,
        shared_room=min(_shared_room(abstract_equation, parameters.inputs), plan.max_elements),
    )


def _shared_room(equation: Equation, inputs: Inputs) -> int:
    if not equation.linear or equation.singular or equation.has_delays or equation.large:
        return _SHARED_ROOM
    breakpoints = 0 if inputs.breakpoints is None else inputs.breakpoints.size
    return min(_SHARED_ROOM_IF_QUICK + _ROOM_FOR_BREAKPOINT * breakpoints, _SHARED_ROOM)


def _solve_member(parameters: Parameters, family: Family) -> Record:
    def find_member(context: Context, parameters: Parameters) -> Record:
        record = find_record(parameters, context.group or Group(family.plan), context)
        if context.group is not None:
            return record
        return record._replace(result=resized(record.result, family.room, family.terms))

    record = search(find_member, family.kept_shapes(), parameters, family.find_all)
    result = record.result
    setting = result.setting._replace(
        may_be_masked=for_any_member(~result.fault.present, parameters)
    )
    leaves, structure = jax.tree.flatten(
        (record._replace(result=result._replace(setting=setting)), parameters)
    )

    def differentiable_result(context: Context, leaves: list[Array]) -> list[Array]:
        record, parameters = jax.tree.unflatten(structure, leaves)
        return [
            _differentiable_output(record, parameters, family, context.group or Group(family.plan))
        ]

    with_derivatives = functools.partial(as_result_of, differentiable_result, leaves)
    if record.values is not None:
        return record._replace(values=with_derivatives(record.values, family.over_rounds))
    coefficients = with_derivatives(result.coefficients, family.over_rounds)
    edges = differentiable_edges(result, parameters)
    return record._replace(result=result._replace(coefficients=coefficients, edges=edges))


def _differentiable_output(
    record: Record, parameters: Parameters, family: Family, group: Group
) -> Array:
    """A member's coefficients, or its values at `ts`, in a form that has derivatives."""
    result = _in_shapes_of_round(record, parameters, family, group)
    result = result._replace(
        coefficients=differentiable_coefficients(result, parameters, group.plan)
    )
    if record.values is None:
        return resized(result, family.room, family.terms).coefficients
    return values_at_ts(result._replace(edges=differentiable_edges(result, parameters)), parameters)


def _in_shapes_of_round(
    record: Record, parameters: Parameters, family: Family, group: Group
) -> Result:
    """The member's solve, in the shapes of the plan of its round."""
    shapes = result_shapes(family.abstract_equation, group.plan, parameters.inputs)
    if len(shapes.coefficients) > family.room:
        # There was no room to keep a mesh of its own, so it is found again.
        return search(lambda at, x: find_record(x, group, at).result, shapes, parameters)
    result = resized(record.result, *shapes.coefficients.shape[:2])
    # A caller may regroup the members between the solve and its derivative. A member that then
    # stands in another round than the one that solved it gets a NaN derivative.
    belongs = (record.round == ONE_ELEMENT) == (group.plan.trial and group.plan.one_element)
    if group.mesh is not None:
        belongs &= jnp.all(result.edges == group.mesh.edges)
        result = result._replace(edges=group.mesh.edges, elements=jnp.int32(group.mesh.elements))
    return result._replace(setting=result.setting._replace(usable=result.setting.usable & belongs))
