"""The compiled programs of a family, divided among devices. Members never communicate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh as DeviceMesh
from jax.sharding import PartitionSpec

from .._backend.loops import zeros
from .._backend.sharding import callers_mesh, with_auto_axes
from .._backend.tracing import standard_arithmetic, substitute
from .._element.mesh import Mesh
from .._families.chunks import Chunks, chunks_for, padded
from .._families.member import first_try, most_terms, solve_family
from .._families.records import Group, Record, find_record, for_report, record_shapes
from .._families.stops import can_stretch, stops_of
from .._plan.one_element import looks_easy, one_element_plan
from .._plan.plan import Plan
from .job import Job
from .report import Report


class Layout(NamedTuple):
    """What shapes the program of a family."""

    plan: Plan
    # The places, among the numbers in `args`, of those with an axis of members.
    members: tuple[int, ...]
    chunk: int | None
    devices: tuple[Any, ...]  # none, to follow the caller's placement

    @property
    def on_cpu(self) -> bool:
        return bool(self.devices[0].platform == "cpu")

    def member_args(self, job: Job) -> list[Any]:
        return [job.args[place] for place in self.members]

    def with_member_args(self, job: Job, member_args: list[Any]) -> Job:
        return job._replace(args=substitute(job.args, self.members, member_args))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sizes:
    """What an eager sweep must know of a family that follows one plan."""

    chunks: Chunks
    member_bytes: int  # the size of one member's own `args` and of its result
    terms: int  # the polynomials on each element of the family's result
    one_element: Plan | None
    may_look_easy: bool
    own_stops: int  # how many each member has, or zero if they are the same for all
    can_stretch: bool


@standard_arithmetic()
def sizes_program(static: tuple[Layout, int], job: Job) -> Sizes:
    """The sizes of a sweep with so many members on a device. The job has one, and is never run."""
    (layout, share), plan = static, static[0].plan
    members = job.members(layout.members)
    equation, inputs = members.abstract_equation, members.abstract.inputs
    result = jax.tree.leaves(for_report(record_shapes(equation, plan, inputs)))
    own_stops = members.have_own_stops()
    plan = plan if plan.trial else plan._replace(own_stops=own_stops)
    return Sizes(
        chunks=chunks_for(plan, equation, layout.on_cpu, share, layout.chunk),
        member_bytes=sum(x.size * x.dtype.itemsize for x in (*members.arrays, *result)),
        terms=most_terms(plan, equation, inputs),
        one_element=one_element_plan(layout.plan, equation, inputs),
        may_look_easy=first_try(plan, equation, inputs) is not None,
        own_stops=own_stops * jax.eval_shape(stops_of, members.abstract).size,
        can_stretch=can_stretch(equation),
    )


@standard_arithmetic()
def easy_program(layout: Layout, job: Job) -> Array:
    """Whether each member is likely to need only one element. `layout.plan` is that of one."""
    members = job.members(layout.members)
    n = layout.plan.discretisation(members.abstract_equation).main.n

    def is_easy(own: list[Array]) -> Array:
        parameters = members.parameters_of(own)
        return looks_easy(parameters.equation(), parameters.inputs, n)

    return jax.vmap(is_easy)(members.arrays)


@standard_arithmetic()
def stops_program(layout: Layout, job: Job) -> Array:
    members = job.members(layout.members)
    return jax.vmap(lambda own: stops_of(members.parameters_of(own)))(members.arrays)


@standard_arithmetic()
def traced_program(layout: Layout, job: Job) -> Report:
    """The whole family in one program, which has derivatives."""

    def solve_share(job: Job) -> Report:
        report = functools.partial(job.report, layout.plan)
        return solve_family(job.members(layout.members), layout.plan, layout.chunk, report)

    return _divided(solve_share, layout, job)


@standard_arithmetic()
def slab_program(layout: Layout, job: Job, mesh: Mesh | None, stops: Any, count: Array) -> Report:
    """The first `count` members on each device, in an eager sweep. The rest is as in a `Group`."""
    assert layout.chunk is not None
    chunks = Chunks(layout.plan, layout.chunk)

    def solve_share(job: Job, mesh: Mesh | None, stops: Any, count: Array) -> Report:
        members, group = job.members(layout.members), Group(layout.plan, mesh, stops)
        shapes = record_shapes(members.abstract_equation, layout.plan, members.abstract.inputs)

        def solve(own: list[Array]) -> Record:
            return for_report(find_record(members.parameters_of(own), group))

        def add(rows: Array, _: Array, records: Record) -> Record:
            def put(whole: Array, part: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(whole, part.astype(whole.dtype), rows[0], 0)

            new = chunks.mapped(solve, [x[rows] for x in members.arrays])
            return jax.tree.map(put, records, new)

        def report(own: list[Array], record: Record) -> Report:
            return job.report(layout.plan, members.parameters_of(own), record)

        everyone = jnp.arange(members.size, dtype=jnp.int32)
        records = chunks.fold(add, everyone, count, zeros(for_report(shapes), members.size))
        return jax.vmap(report)(members.arrays, records)

    return _divided(solve_share, layout, job, mesh, stops, count)


def _divided(solve_share: Callable[..., Report], layout: Layout, job: Job, *shared: Any) -> Report:
    theirs, member_args = callers_mesh(job), layout.member_args(job)
    explicit = theirs is not None and bool(theirs.explicit_axes)
    # Only if the default backend has no other device is a program sure to run on the one named.
    undivided = not layout.devices or (
        len(layout.devices) == 1 and [*layout.devices] == jax.devices()
    )
    if undivided if theirs is None else theirs.manual_axes:
        return solve_share(job, *shared)

    def divide(rest: Job, member_args: list[Array]) -> Report:
        mesh: Any = jax.sharding.get_abstract_mesh() if explicit else theirs
        if mesh is None:
            mesh = DeviceMesh(np.array(layout.devices), ("members",))
        whole, divided = PartitionSpec(), PartitionSpec(mesh.axis_names)
        sharded = jax.shard_map(
            lambda rest, member_args, shared: solve_share(
                layout.with_member_args(rest, member_args), *shared
            ),
            mesh=mesh,
            in_specs=(whole, divided, whole),
            out_specs=divided,
            check_vma=False,
        )
        report = sharded(rest, [padded(x, mesh.size) for x in member_args], shared)
        return jax.tree.map(lambda x: x[: len(member_args[0])], report)

    members = PartitionSpec(*jax.typeof(member_args[0]).sharding.spec[:1])
    return with_auto_axes(divide, theirs, members)(
        layout.with_member_args(job, [None] * len(member_args)), member_args
    )
