"""Solving some members of an eager family, in slabs or one by one, and keeping their results.

No program here depends on the number of members, so a family of another size compiles nothing.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._backend.cores import side_by_side, usable_cores
from .._backend.program_cache import ONE_CORE
from .._element.mesh import Mesh
from .._equation.status import Status
from .._plan.plan import Plan
from .devices import Layout, Sizes, easy_program, sizes_program, slab_program, stops_program
from .gathering import Gathering
from .job import Job, compiled
from .placement import compiler_options, faster_host, placed
from .report import STATUS, Report
from .single import finished, start_march

# A slab is the members that one call of a program solves. It has at most this many bytes of `args`
# and results, and this many chunks. A small family pays for all of that.
_SLAB_BYTES, _SLAB_CHUNKS = 2**21, 16
_SLAB_STOPS = 2**12  # the stops that one call sorts
# A chunk that could hold more than the whole family is cut down to the next of these sizes. A CPU's
# own chunks are so small that they never are.
_FAMILY_SIZES = (2**8, 2**12, 2**14, 2**16, 2**18, 2**20, 2**24)
# Members with more bytes or given elements than these are too costly to pad a chunk with. If they
# fill less than this share of it, they are solved one at a time.
_HEAVY_BYTES, _HEAVY_ELEMENTS, _LEAST_FILLED = 2**18, 16, 1 / 4
# The host solves fewer members than this about as soon as an accelerator does, with no new program.
_FEW_FOR_THE_HOST = 64


class Workers:
    """Each method takes the numbers of the `members` that it is to work on."""

    def __init__(self, job: Job, layout: Layout, show: Callable[[float], None]) -> None:
        self._call, self._layout, self._show = compiled(job.problem), layout, show
        device = layout.devices[0]
        # Host arrays go to any device. An accelerator's data stay where they are.
        self._job = jax.device_get(job) if layout.on_cpu else jax.device_put(job, device)
        self.size, self._first = len(layout.member_args(job)[0]), self._job_of([0])
        self.sizes = self._sizes(layout.plan)
        self.results = Gathering(self.size, self.sizes.terms, device, trim=layout.plan.adaptive)
        self._host = faster_host(self._job_of(0), device)
        self.on_one_cpu = layout.on_cpu and len(layout.devices) == 1
        # A chunk size that the user gave is a bound on memory, and large systems would fill it.
        self._by_core = self.on_one_cpu and not layout.chunk and job.problem.band is None

    def at_once(self, plan: Plan) -> int:
        return self._sizes(plan).chunks.size * len(self._layout.devices)

    def look_easy(self, one_element: Plan, members: np.ndarray) -> np.ndarray:
        layout = self._layout._replace(plan=one_element)
        return np.asarray(self._call(easy_program, layout, self._job_of(members)))

    def stops(self, members: np.ndarray) -> Iterator[np.ndarray]:
        """A row for each member, a slab at a time."""
        slab = max(_SLAB_STOPS // self.sizes.own_stops, 1)
        for some in (members[first : first + slab] for first in range(0, len(members), slab)):
            job = self._job_of(np.resize(some, slab))
            yield np.asarray(self._call(stops_program, self._layout, job))[: len(some)]

    def apart(self, members: np.ndarray) -> None:
        """Solve each on a mesh of its own."""
        if len(members) >= (1 if self._host is None else _FEW_FOR_THE_HOST):
            members = np.setdiff1d(members, self.in_slabs(self._layout.plan, members))
        self.one_by_one(members)

    def one_by_one(self, members: np.ndarray, keep: bool = False) -> list[Report]:
        """By the program of a single solve. It returns their reports if asked to `keep` them."""
        plan, device, kept = self._layout.plan, self._host or self._layout.devices[0], []

        def start(member: int) -> Report:
            return start_march(plan, placed(self._job_of(member), device))

        cores = usable_cores() if self._by_core else 1
        with jax.default_device(device), side_by_side(start, members, device, cores) as reports:
            for member, first in zip(members, reports, strict=True):
                job = placed(self._job_of(member), device)
                again = functools.partial(start_march, job=job)
                report = finished(first, plan, job, again, members=self.size)
                self.results.add_one(member, report)
                self._show(self.results.count / self.size)
                kept += [report] * keep
        return kept

    def in_slabs(
        self, plan: Plan, members: np.ndarray, mesh: Mesh | None = None, stops: Any = None
    ) -> np.ndarray:
        """Returns the members that need no other attempt. The last two are as in a `Group`."""
        sizes, devices = self._sizes(plan), self._layout.devices
        layout = self._layout._replace(plan=sizes.chunks.plan, chunk=sizes.chunks.size)
        fit = max(_SLAB_BYTES // (sizes.chunks.size * sizes.member_bytes), 1)
        slab = sizes.chunks.size * min(fit, _SLAB_CHUNKS)
        # A chunk that is too narrow for the lanes has large members, which keep the cores busy.
        by_core = self._by_core and (layout.plan.in_lanes or plan.chooses_elements)
        cores, options = (usable_cores(), ONE_CORE) if by_core else (1, None)
        if plan.chooses_elements and layout.on_cpu:
            options = compiler_options(plan, self._first) or options
        slabs = _slabs(len(members), sizes.chunks.size, slab, len(devices), cores)

        def start(part: tuple[np.ndarray, int]) -> Report:
            job = self._job_of(members.take(part[0], mode="wrap"))
            if len(devices) > 1 and not layout.on_cpu:
                everywhere = jax.sharding.Mesh(np.array(devices), ("members",))
                job = jax.device_put(job, jax.NamedSharding(everywhere, jax.P()))
            count = np.int32(part[1])
            return self._call(slab_program, layout, job, mesh, stops, count, options=options)

        with side_by_side(start, slabs, devices[0], cores) as reports:
            pairs = zip(slabs, reports, strict=True)
            return np.concatenate([self._keep_done(plan, members, x[0], y) for x, y in pairs])

    def _keep_done(
        self, plan: Plan, members: np.ndarray, places: np.ndarray, slab: Report
    ) -> np.ndarray:
        statuses, rows = np.asarray(slab._codes)[:, STATUS], members.take(places, mode="wrap")
        cramped = plan.automatic_room & (statuses == Status.MAX_ELEMENTS)
        done = (statuses == Status.SUCCESS if plan.trial else ~cramped) & (places < len(members))
        self.results.add(rows, slab, done)
        self._show(self.results.count / self.size)
        return rows[done]

    def _job_of(self, members: Any) -> Job:
        own = [x.take(np.asarray(members), 0) for x in self._layout.member_args(self._job)]
        return self._layout.with_member_args(self._job, own)

    def _sizes(self, plan: Plan) -> Sizes:
        layout = self._layout._replace(plan=plan)

        def planned_for(members: int) -> Sizes:
            return self._call(sizes_program, (layout, members), self._first, run=False)

        share, largest = math.ceil(self.size / len(layout.devices)), _FAMILY_SIZES[-1]
        if not layout.on_cpu or layout.chunk:
            return planned_for(next((x for x in _FAMILY_SIZES if x >= share), largest))
        sizes = planned_for(largest)
        heavy = sizes.member_bytes > _HEAVY_BYTES or (
            not plan.trial and plan.elements > _HEAVY_ELEMENTS
        )
        return planned_for(1) if heavy and share < _LEAST_FILLED * sizes.chunks.size else sizes


def _slabs(
    members: int, chunk: int, slab: int, devices: int, cores: int
) -> list[tuple[np.ndarray, int]]:
    """For each call, the places among the members of its rows, and how many each device solves.

    Every core gets a call if there are enough chunks. Places past the last member are padding.
    """
    turns = math.ceil(members / (chunk * devices))
    places = np.arange(turns * chunk * devices)
    step = devices * min(slab, chunk * math.ceil(turns / cores))
    used = [places[first : first + step].reshape(devices, -1) for first in places[::step]]
    margins = [[(0, 0), (0, slab - x.shape[1])] for x in used]
    return [
        (np.pad(x, margin, constant_values=members).ravel(), x.shape[1])
        for x, margin in zip(used, margins, strict=True)
    ]
