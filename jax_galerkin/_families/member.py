"""A solve that JAX can transform. Mapped over members, it becomes a family that shares meshes."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.deferred import Context, as_result_of, search
from .._control.derivatives import moving_coefficients, moving_edges, values_at_ts
from .._control.one_element import one_element_plan
from .._control.pipeline import Found, found_shapes
from .._control.plan import Inputs, Parameters, Plan
from .._equation.equation import Equation
from .chunks import padded
from .records import Group, Record, bare, find_record, record_shapes, resized
from .schedule import ONE_ELEMENT
from .traced import Family

# Under a trace every member pays for the room of the longest mesh that can be shared. A member
# that may take one element is so quick that this matters.
_SHARED_ROOM, _SHARED_ROOM_IF_QUICK = 256, 64
# A derivative needs the coefficients. A family that would keep more is solved again for it, slab
# by slab. Quick members are slowed by much less, and keep only the room of a shared mesh.
_KEPT_BYTES, _KEPT_BYTES_IF_QUICK = 2**29, 2**23


def solve_one(parameters: Parameters, like: Equation, plan: Plan) -> Record:
    """`like` has the shapes of the equation."""
    return _solve_member(parameters, _family_of(parameters, like, plan))


def solve_family(members: Parameters, like: Equation, plan: Plan, chunk: int | None) -> Record:
    """`members.member` has a leading axis, and so has the result."""
    size, terms = len(members.member[0]), most_terms(plan, like, members.inputs)
    family = _family_of(members, like, plan)._replace(terms=terms, chunk=chunk, always=True)
    element_bytes, slabs = like.dtype.itemsize * (like.size * terms + 1), 1
    if members.inputs.ts is not None:
        most = _KEPT_BYTES_IF_QUICK if family.tries_one_element(size) else _KEPT_BYTES
        if family.shares_meshes(size) and size * family.room * element_bytes > most:
            family = family._replace(room=family.shared_room)
        slabs = min(math.ceil(size * family.room * element_bytes / _KEPT_BYTES), size)

    @jax.vmap
    def solve_slab(member: list[Array]) -> Record:
        return _solve_member(members._replace(member=member), family)

    if slabs == 1:
        return solve_slab(members.member)
    parts = [padded(x, slabs).reshape(slabs, -1, *x.shape[1:]) for x in members.member]
    records = lax.map(jax.checkpoint(lambda x: bare(solve_slab(x)), prevent_cse=False), parts)
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:size], records)


def first_try(plan: Plan, like: Equation, inputs: Inputs) -> Plan | None:
    """A nonlinear equation passes on one element too seldom to compile that on the off chance."""
    return one_element_plan(plan, like, inputs) if like.linear else None


def most_terms(plan: Plan, like: Equation, inputs: Inputs) -> int:
    """A family's results have room for this many on each element, however they were found."""
    return (one_element_plan(plan, like, inputs) or plan).discretisation(like).main.n


def _family_of(parameters: Parameters, like: Equation, plan: Plan) -> Family:
    one_element, shapes = (
        first_try(plan, like, parameters.inputs),
        record_shapes(like, plan, parameters.inputs),
    )
    return Family(
        plan=plan,
        one_element=one_element,
        like=like,
        structure=jax.tree.structure(parameters),
        shapes=shapes,
        room=len(shapes.found.coefficients),
        terms=(one_element or plan).discretisation(like).main.n,
        shared_room=min(_SHARED_ROOM_IF_QUICK if one_element else _SHARED_ROOM, plan.max_elements),
    )


def _solve_member(parameters: Parameters, family: Family) -> Record:
    def find_member(context: Context, parameters: Parameters) -> Record:
        record = find_record(parameters, context.group or Group(family.plan), context.moving)
        if context.group is not None:
            return record
        return record._replace(found=resized(record.found, family.room, family.terms))

    record = search(find_member, family.kept_shapes(), parameters, family.find_all)
    leaves, structure = jax.tree.flatten((record, parameters))

    def result(context: Context, leaves: list[Array]) -> list[Array]:
        record, parameters = jax.tree.unflatten(structure, leaves)
        return [_result(record, parameters, family, context.group or Group(family.plan))]

    moving, found = functools.partial(as_result_of, result, leaves), record.found
    if record.values is not None:
        return record._replace(values=moving(record.values, family.over_rounds))
    coefficients = moving(found.coefficients, family.over_rounds)
    edges = moving_edges(found, parameters)
    return record._replace(found=found._replace(coefficients=coefficients, edges=edges))


def _result(record: Record, parameters: Parameters, family: Family, group: Group) -> Array:
    """A member's coefficients, or its values at `ts`, in a form that has derivatives."""
    found = _as_found(record, parameters, family, group)
    found = found._replace(coefficients=moving_coefficients(found, parameters, group.plan))
    if record.values is None:
        return resized(found, family.room, family.terms).coefficients
    return values_at_ts(found._replace(edges=moving_edges(found, parameters)), parameters)


def _as_found(record: Record, parameters: Parameters, family: Family, group: Group) -> Found:
    """The member's solve, in the shapes of the plan of its round."""
    shapes = found_shapes(family.like, group.plan, parameters.inputs)
    if len(shapes.coefficients) > family.room:
        # There was no room to keep a mesh of its own, so it is found again.
        return search(lambda at, x: find_record(x, group, at.moving).found, shapes, parameters)
    found = resized(record.found, *shapes.coefficients.shape[:2])
    # A program may take the members of a batch apart between the solve and its derivative.
    belongs = (record.round == ONE_ELEMENT) == (group.plan.trial and group.plan.one_element)
    if group.mesh is not None:
        belongs &= jnp.all(found.edges == group.mesh.edges)
        found = found._replace(edges=group.mesh.edges, elements=jnp.int32(group.mesh.elements))
    return found._replace(setting=found.setting._replace(usable=found.setting.usable & belongs))
