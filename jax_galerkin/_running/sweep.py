"""An eager `solve_batch`: the schedule runs in Python, and each round slab by slab.

So it compiles only the programs that it needs, drops unused elements and can show its progress.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._backend.cores import side_by_side, usable_cores
from .._backend.program_cache import ONE_CORE
from .._element.mesh import Mesh
from .._equation.status import Status
from .._families.records import on_shared_mesh
from .._families.schedule import (
    ONE_ELEMENT,
    PILOTS,
    WORTH_SHARING,
    Progress,
    Trial,
    shares_meshes,
    solve_in_rounds,
)
from .._plan.plan import Plan
from .devices import Layout, Sizes, sizes_program, slab_program
from .gathering import Gathering
from .job import Job, compiled
from .placement import faster_host, run_on
from .progress import new_bar, show
from .report import COUNT, STATUS, Report
from .single import one_element_is_likely, solve_eagerly

# A slab is the members that one call of a program solves. It has at most this many bytes of results
# and this many chunks, so that Python can report progress and drop unused elements.
_SLAB_BYTES, _SLAB_CHUNKS = 2**24, 64
# The sizes to which a shared mesh is padded. Each compiles a program, so there are few.
_ROOMS = (16, 64, 256)
# The host solves fewer members than this about as soon as an accelerator does, with no new program.
_FEW_FOR_THE_HOST = 64


def sweep(job: Job, layout: Layout, progress: bool | None) -> Report:
    with new_bar("solve_batch", progress) as bar:
        return _Runner(job, layout, functools.partial(show, bar)).run()


class _Runner:
    xp: Any = np

    def __init__(self, job: Job, layout: Layout, show: Callable[[float], None]) -> None:
        self.call = compiled(job.problem)
        self.layout = layout
        self.plan = layout.plan
        self.show = show
        # Host arrays go to any device. An accelerator's data stay where they are.
        self.job = jax.device_get(job) if layout.on_cpu else jax.device_put(job, layout.devices[0])
        self.member_args = layout.member_args(self.job)
        self.size = len(self.member_args[0])
        sizes = self._sizes(self.plan)
        self.one_element, self.has_one_element = sizes.one_element, sizes.one_element is not None
        self.results = Gathering(self.size, sizes.terms, layout.devices[0], trim=self.plan.adaptive)
        self.host = faster_host(self._job_of(0), layout.devices[0])
        self.real = np.finfo(job.problem.dtype).dtype

    def run(self) -> Report:
        everyone = np.arange(self.size)
        progress = Progress(None, np.ones(self.size, bool), np.zeros(self.size, np.int32))
        if not self.plan.adaptive:
            self._in_slabs(self.plan, everyone)
        elif not shares_meshes(self.size, self.layout.chunk):
            self.alone(progress, everyone, self.size)
        else:
            looked_at = _evenly(everyone)
            easy = sum(
                one_element_is_likely(self.call, self.plan, self._job_of(x)) for x in looked_at
            )
            no_mesh = Mesh(self._no_edges(), 0)
            solve_in_rounds(self, progress, no_mesh, looks_easy=2 * easy > PILOTS)
        return self.results.whole()

    def loop(self, more: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
        while more(state):
            state = body(state)
        return state

    def picked(self, candidates: Any, first: Any, stride: Any, count: Any) -> np.ndarray:
        return np.flatnonzero(candidates)[first :: max(stride, 1)][:count].astype(np.int32)

    def sample_size(self, trial: Trial) -> int:
        if trial.round != ONE_ELEMENT and not trial.mesh.elements:
            return 0
        return self._sizes(self._way(trial)[0]).chunks.size * len(self.layout.devices)

    def alone(self, progress: Progress, members: Any, count: Any) -> tuple[Progress, Mesh]:
        pending = progress.pending.copy()
        pending[members] = False
        few = WORTH_SHARING if self.host is None else _FEW_FOR_THE_HOST
        one_by_one = (self.layout.on_cpu and len(self.layout.devices) == 1) or count < few
        pilots = _evenly(members) if one_by_one or pending.any() else members[:0]
        edges, counts = self._no_edges(PILOTS), self.xp.zeros(PILOTS, np.int32)
        for place, member in enumerate(pilots):
            report = self._single(member)
            codes = np.asarray(report._codes)
            if not codes[STATUS] and codes[COUNT] <= self.plan.max_elements:
                edges[place] = np.asarray(report._offsets)[: edges.shape[1]]
                counts[place] = codes[COUNT]
        others = members[~np.isin(members, pilots)]
        if one_by_one:
            for member in others:
                self._single(member)
        elif len(others):
            for member in np.setdiff1d(others, self._in_slabs(self.plan, others)):
                self._single(member)
        return progress._replace(pending=pending), Mesh(edges, counts)

    def together(self, progress: Progress, members: Any, count: Any, trial: Trial) -> Progress:
        if not count:
            return progress
        (plan, mesh), pending = self._way(trial), progress.pending.copy()
        pending[self._in_slabs(plan, members, mesh)] = False
        progress.rounds[members] = trial.round
        return progress._replace(pending=pending)

    def _way(self, trial: Trial) -> tuple[Plan, Mesh | None]:
        if self.one_element is not None and trial.round == ONE_ELEMENT:
            return self.one_element, None
        count, most = int(trial.mesh.elements), self.plan.max_elements
        room = min(next((x for x in _ROOMS if x >= count), most), most)
        return on_shared_mesh(self.plan, room), Mesh(trial.mesh.edges[: room + 1], count)

    def _single(self, member: int) -> Report:
        run = functools.partial(solve_eagerly, self.call, self.plan, alone=False)
        report = run_on(self.host or self.layout.devices[0], run, self._job_of(member))
        self.results.add_one(member, report)
        self.show(self.results.count / self.size)
        return report

    def _in_slabs(self, plan: Plan, members: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        """Returns the members that are done. Slabs have one size, so one program serves all."""
        sizes, devices = self._sizes(plan), len(self.layout.devices)
        layout = self.layout._replace(plan=sizes.chunks.plan, chunk=sizes.chunks.size)
        at_once = sizes.chunks.size * devices
        fit = max(1, _SLAB_BYTES // (sizes.chunks.size * sizes.result_bytes))
        slab = at_once * min(fit, _SLAB_CHUNKS, math.ceil(self.size / at_once))
        # A chunk size that the user gave is a bound on memory, so one chunk runs at a time.
        by_core = (
            mesh is not None and layout.plan.in_lanes and devices == 1 and not self.layout.chunk
        )
        cores = usable_cores() if by_core else 1
        filled = min(slab, at_once * math.ceil(len(members) / (at_once * cores)))
        groups = [members[first : first + filled] for first in range(0, len(members), filled)]

        def start(some: np.ndarray) -> Report:
            rows = np.resize(some, slab)
            job = layout.with_member_args(self.job, [x.take(rows, 0) for x in self.member_args])
            if devices > 1 and not layout.on_cpu:
                everywhere = jax.sharding.Mesh(np.array(layout.devices), ("members",))
                job = jax.device_put(job, jax.NamedSharding(everywhere, jax.P()))
            count = np.int32(len(some))
            options = ONE_CORE if by_core else None
            return self.call(slab_program, layout, job, mesh, count, options=options)

        with (
            side_by_side(start, groups, layout.devices[0], cores)
            if by_core
            else contextlib.nullcontext(map(start, groups))
        ) as parts:
            pairs = zip(groups, parts, strict=True)
            return np.concatenate([self._keep_done(plan, *pair) for pair in pairs])

    def _keep_done(self, plan: Plan, members: np.ndarray, slab: Report) -> np.ndarray:
        """Returns the members of a slab that need no other attempt."""
        statuses = np.asarray(slab._codes)[: len(members), STATUS]
        cramped = plan.automatic_room & (statuses == Status.MAX_ELEMENTS)
        done = statuses == Status.SUCCESS if plan.trial else ~cramped
        self.results.add(members, slab, done)
        self.show(self.results.count / self.size)
        return members[done]

    def _job_of(self, member: int) -> Job:
        return self.layout.with_member_args(self.job, [x.take(member, 0) for x in self.member_args])

    def _sizes(self, plan: Plan) -> Sizes:
        return self.call(sizes_program, self.layout._replace(plan=plan), self.job, run=False)

    def _no_edges(self, *leading: int) -> Any:
        return np.zeros((*leading, self.plan.max_elements + 1), self.real)


def _evenly(members: np.ndarray) -> np.ndarray:
    """`PILOTS` evenly spaced members."""
    places = (2 * np.arange(PILOTS) + 1) * len(members) // (2 * PILOTS)
    return members[np.unique(places)] if len(members) else members
