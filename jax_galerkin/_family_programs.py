"""The compiled programs of a family, divided among devices. Members never communicate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh as DeviceMesh
from jax.sharding import PartitionSpec

from ._backend.deferred import Context
from ._backend.sharding import callers_mesh, with_auto_axes
from ._backend.tracing import standard_arithmetic, substitute
from ._compiled import Job
from ._control.chunks import Chunking, over_first_chunks, padded
from ._control.derivatives import solve_family
from ._control.family import find_each
from ._control.plan import Plan
from ._marching.mesh import Mesh
from ._solution import Solution


class Layout(NamedTuple):
    """What shapes the program of a family."""

    plan: Plan
    members: tuple[int, ...]  # the numbers in `args` that have an axis of members
    chunk: int | None
    devices: tuple[Any, ...]
    chosen: bool = True  # whether the devices are binding, or only those that are there

    @property
    def on_cpu(self) -> bool:
        return bool(self.devices[0].platform == "cpu")

    def own(self, job: Job) -> list[Any]:
        return [job.args[place] for place in self.members]

    def with_own(self, job: Job, own: list[Any]) -> Job:
        return job._replace(args=substitute(job.args, self.members, own))


@standard_arithmetic()
def traced_program(layout: Layout, job: Job) -> Solution:
    """The whole family in one program, which has derivatives."""

    def share(job: Job) -> Solution:
        family, like = job.parameters(layout.members)
        found = solve_family(family, like, layout.plan, layout.chunk)
        return job.solution(family, like, layout.plan, found)

    return _divided(share, layout, job)


@standard_arithmetic()
def slab_program(layout: Layout, job: Job, mesh: Mesh | None, count: Array) -> Solution:
    """The first `count` members of a slab of an eager sweep, on a trial `mesh` if one is given."""

    def share(job: Job, mesh: Mesh | None, count: Array) -> Solution:
        family, like = job.parameters(layout.members)
        assert layout.chunk is not None

        def solve_chunk(members: list[Array]) -> Solution:
            part = family._replace(member=members)
            found = find_each(Context(layout.on_cpu), part, layout.plan, (), mesh)
            return job.solution(part, like, layout.plan, found)

        if len(layout.devices) > 1:
            count -= jax.lax.axis_index("members") * len(family.member[0])
        return over_first_chunks(solve_chunk, family.member, layout.chunk, count)

    return _divided(share, layout, job, mesh, count)


@standard_arithmetic()
def sizes_program(layout: Layout, job: Job) -> list[Array]:
    """A member's bytes: of work, of history, and of coefficients on one element.

    They are the lengths of empty arrays, so that a cached trace yields them without running.
    """
    like = job.parameters(layout.members)[1]
    element = like.dtype.itemsize * like.size * layout.plan.discretisation(like).main.n
    return [jnp.zeros((size, 0)) for size in (*Chunking.of(like, layout.plan, None)[1:], element)]


def _divided(share: Callable[..., Solution], layout: Layout, job: Job, *shared: Any) -> Solution:
    theirs, own = callers_mesh(job), layout.own(job)
    explicit = theirs is not None and bool(theirs.explicit_axes)
    if theirs is None:
        alone = jax.device_count() == 1 or (len(layout.devices) == 1 and not layout.chosen)
    if alone if theirs is None else theirs.manual_axes:
        return share(job, *shared)

    def divide(rest: Job, own: list[Array]) -> Solution:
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
        solution = sharded(rest, [padded(x, mesh.size) for x in own], shared)
        return jax.tree.map(lambda x: x[: len(own[0])], solution)

    members = PartitionSpec(*jax.typeof(own[0]).sharding.spec[:1])
    return with_auto_axes(divide, theirs, members)(layout.with_own(job, [None] * len(own)), own)
