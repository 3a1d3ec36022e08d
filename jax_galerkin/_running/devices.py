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
from .._control.one_element import one_element_plan
from .._control.plan import Plan
from .._families.chunks import Chunks, chunks_for, padded
from .._families.member import most_terms, solve_family
from .._families.records import Group, Record, bare, find_record, record_shapes
from .._marching.mesh import Mesh
from .job import Job
from .report import Report


class Layout(NamedTuple):
    """What shapes the program of a family."""

    plan: Plan
    members: tuple[int, ...]  # the numbers in `args` that have an axis of members
    chunk: int | None
    devices: tuple[Any, ...]  # none, to follow the caller's placement

    @property
    def on_cpu(self) -> bool:
        return bool(self.devices[0].platform == "cpu")

    def own(self, job: Job) -> list[Any]:
        return [job.args[place] for place in self.members]

    def with_own(self, job: Job, own: list[Any]) -> Job:
        return job._replace(args=substitute(job.args, self.members, own))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sizes:
    """What an eager sweep must know of a family that follows one plan."""

    chunks: Chunks
    result_bytes: int  # of a member
    terms: int  # on each element of the family's result
    one_element: Plan | None


@standard_arithmetic()
def sizes_program(layout: Layout, job: Job) -> Sizes:
    """It is only ever traced."""
    (family, like), plan = job.parameters(layout.members), layout.plan
    share = math.ceil(len(family.member[0]) / len(layout.devices))
    result = jax.tree.leaves(bare(record_shapes(like, plan, family.inputs)))
    return Sizes(
        chunks=chunks_for(plan, like, layout.on_cpu, share, layout.chunk),
        result_bytes=sum(x.size * x.dtype.itemsize for x in result),
        terms=most_terms(plan, like, family.inputs),
        one_element=one_element_plan(plan, like, family.inputs),
    )


@standard_arithmetic()
def traced_program(layout: Layout, job: Job) -> Report:
    """The whole family in one program, which has derivatives."""

    def share(job: Job) -> Report:
        family, like = job.parameters(layout.members)
        records = solve_family(family, like, layout.plan, layout.chunk)
        return job.report(family, like, layout.plan, records)

    return _divided(share, layout, job)


@standard_arithmetic()
def slab_program(layout: Layout, job: Job, mesh: Mesh | None, count: Array) -> Report:
    """The first `count` members of a slab of an eager sweep, on a shared `mesh` if one is given."""
    assert layout.chunk is not None
    chunks = Chunks(layout.plan, layout.chunk)

    def share(job: Job, mesh: Mesh | None, count: Array) -> Report:
        family, like = job.parameters(layout.members)
        size = len(family.member[0])

        def solve(member: list[Array]) -> Record:
            return bare(find_record(family._replace(member=member), Group(layout.plan, mesh)))

        def add(rows: Array, _: Array, records: Record) -> Record:
            def put(whole: Array, part: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(whole, part.astype(whole.dtype), rows[0], 0)

            new = chunks.mapped(solve, [x[rows] for x in family.member])
            return jax.tree.map(put, records, new)

        if len(layout.devices) > 1:
            count = jnp.minimum(count - lax.axis_index("members") * size, size)
        empty = zeros(bare(record_shapes(like, layout.plan, family.inputs)), size)
        records = chunks.fold(add, jnp.arange(size, dtype=jnp.int32), count, empty)
        return job.report(family, like, layout.plan, records)

    return _divided(share, layout, job, mesh, count)


def _divided(share: Callable[..., Report], layout: Layout, job: Job, *shared: Any) -> Report:
    theirs, own = callers_mesh(job), layout.own(job)
    explicit = theirs is not None and bool(theirs.explicit_axes)
    undivided = not layout.devices or jax.device_count() == 1
    if undivided if theirs is None else theirs.manual_axes:
        return share(job, *shared)

    def divide(rest: Job, own: list[Array]) -> Report:
        mesh: Any = jax.sharding.get_abstract_mesh() if explicit else theirs
        if mesh is None:
            mesh = DeviceMesh(np.array(layout.devices), ("members",))
        whole, divided = PartitionSpec(), PartitionSpec(mesh.axis_names)
        sharded = jax.shard_map(
            lambda rest, own, shared: share(layout.with_own(rest, own), *shared),
            mesh=mesh,
            in_specs=(whole, divided, whole),
            out_specs=divided,
            check_vma=False,
        )
        report = sharded(rest, [padded(x, mesh.size) for x in own], shared)
        return jax.tree.map(lambda x: x[: len(own[0])], report)

    members = PartitionSpec(*jax.typeof(own[0]).sharding.spec[:1])
    return with_auto_axes(divide, theirs, members)(layout.with_own(job, [None] * len(own)), own)
