"""The compiled programs of a family, divided among devices. Members never communicate."""

import dataclasses
import math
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
from .._families.member import most_terms, solve_family
from .._families.records import Group, Record, find_record, for_report, record_shapes
from .._plan.one_element import one_element_plan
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
    result_bytes: int  # the size of one member's result
    terms: int  # the polynomials on each element of the family's result
    one_element: Plan | None


@standard_arithmetic()
def sizes_program(layout: Layout, job: Job) -> Sizes:
    """The sizes of a sweep. This is only traced for its static result, and never run."""
    (family, abstract_equation), plan = job.parameters(layout.members), layout.plan
    share = math.ceil(len(family.member[0]) / len(layout.devices))
    result = jax.tree.leaves(for_report(record_shapes(abstract_equation, plan, family.inputs)))
    return Sizes(
        chunks=chunks_for(plan, abstract_equation, layout.on_cpu, share, layout.chunk),
        result_bytes=sum(x.size * x.dtype.itemsize for x in result),
        terms=most_terms(plan, abstract_equation, family.inputs),
        one_element=one_element_plan(plan, abstract_equation, family.inputs),
    )


@standard_arithmetic()
def traced_program(layout: Layout, job: Job) -> Report:
    """The whole family in one program, which has derivatives."""

    def solve_share(job: Job) -> Report:
        family, abstract_equation = job.parameters(layout.members)
        records = solve_family(family, abstract_equation, layout.plan, layout.chunk)
        return job.report(family, abstract_equation, layout.plan, records)

    return _divided(solve_share, layout, job)


@standard_arithmetic()
def slab_program(layout: Layout, job: Job, mesh: Mesh | None, count: Array) -> Report:
    """The first `count` members of a slab of an eager sweep, on a shared `mesh` if one is given."""
    assert layout.chunk is not None
    chunks = Chunks(layout.plan, layout.chunk)

    def solve_share(job: Job, mesh: Mesh | None, count: Array) -> Report:
        family, abstract_equation = job.parameters(layout.members)
        size = len(family.member[0])

        def solve(member: list[Array]) -> Record:
            return for_report(find_record(family._replace(member=member), Group(layout.plan, mesh)))

        def add(rows: Array, _: Array, records: Record) -> Record:
            def put(whole: Array, part: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(whole, part.astype(whole.dtype), rows[0], 0)

            new = chunks.mapped(solve, [x[rows] for x in family.member])
            return jax.tree.map(put, records, new)

        if len(layout.devices) > 1:
            count = jnp.minimum(count - lax.axis_index("members") * size, size)
        empty = zeros(
            for_report(record_shapes(abstract_equation, layout.plan, family.inputs)), size
        )
        records = chunks.fold(add, jnp.arange(size, dtype=jnp.int32), count, empty)
        return job.report(family, abstract_equation, layout.plan, records)

    return _divided(solve_share, layout, job, mesh, count)


def _divided(solve_share: Callable[..., Report], layout: Layout, job: Job, *shared: Any) -> Report:
    theirs, member_args = callers_mesh(job), layout.member_args(job)
    explicit = theirs is not None and bool(theirs.explicit_axes)
    undivided = not layout.devices or jax.device_count() == 1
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
