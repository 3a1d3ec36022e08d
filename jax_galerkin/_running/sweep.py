"""An eager `solve_batch`: the schedule runs in Python, and each round slab by slab.

So it compiles only the programs that it needs, drops unused elements and can show its progress.
"""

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
    solve_in_rounds,
)
from .._families.stops import kinds_of, stretched
from .._plan.plan import Plan
from .devices import Layout, Sizes, easy_program, sizes_program, slab_program, stops_program
from .gathering import Gathering
from .job import Job, compiled
from .placement import compiler_options, faster_host, placed
from .progress import new_bar, show
from .report import COUNT, STATUS, Report
from .single import finished, start_march

# A slab is the members that one call of a program solves. It has at most this many bytes of results
# and this many chunks. Its size is the same for every family, so a small one pays for all of it.
_SLAB_BYTES, _SLAB_CHUNKS = 2**21, 16
_SLAB_STOPS = 2**15  # the stops that one call sorts
# The sizes to which a shared mesh is padded. Each compiles a program, so there are few.
_ROOMS = (16, 64, 256)
# A chunk that could hold more than the whole family is cut down to the next of these sizes. A CPU's
# own chunks are so small that they never are.
_FAMILY_SIZES = (2**8, 2**12, 2**14, 2**16, 2**18, 2**20, 2**24)
# The host solves fewer members than this about as soon as an accelerator does, with no new program.
_FEW_FOR_THE_HOST = 64
# With this many members, a stretched mesh repays the time to compile it in about twenty calls.
_FEWEST_TO_STRETCH = 500


def sweep(job: Job, layout: Layout, progress: bool | None) -> Report:
    with new_bar("solve_batch", progress) as bar:
        return _Runner(job, layout, functools.partial(show, bar)).run()


class _Runner:
    xp: Any = np

    def __init__(self, job: Job, layout: Layout, show: Callable[[float], None]) -> None:
        self.call, self.layout, self.plan = compiled(job.problem), layout, layout.plan
        self.show = show
        # Host arrays go to any device. An accelerator's data stay where they are.
        self.job = jax.device_get(job) if layout.on_cpu else jax.device_put(job, layout.devices[0])
        self.member_args = layout.member_args(self.job)
        self.size, self.first = len(self.member_args[0]), self._job_of([0])
        self.sizes = self._sizes(self.plan)
        self.has_one_element = self.sizes.one_element is not None
        self.results = Gathering(
            self.size, self.sizes.terms, layout.devices[0], trim=self.plan.adaptive
        )
        self.host = faster_host(self._job_of(0), layout.devices[0])
        self.real = np.finfo(job.problem.dtype).dtype
        self.stops: np.ndarray | None = None  # as in a `Group`

    def run(self) -> Report:
        everyone = np.arange(self.size)
        if not self.plan.adaptive:
            self._in_slabs(self.plan, everyone)
        elif (self.layout.chunk or WORTH_SHARING) < WORTH_SHARING:
            self._apart(everyone)
        elif self.sizes.own_stops:
            self._with_own_stops(everyone, self._stops_of(everyone))
        else:
            self._in_rounds(everyone)
        return self.results.whole()

    def _with_own_stops(self, members: np.ndarray, stops: np.ndarray) -> None:
        if len(members) >= WORTH_SHARING and np.all(stops == stops[0]):
            self._in_rounds(members)
        elif self.sizes.can_stretch and len(members) >= _FEWEST_TO_STRETCH:
            kinds = kinds_of(stops)
            for kind in np.unique(kinds):
                self.stops = stops[kinds == kind][0]
                self._in_rounds(members[kinds == kind])
        elif self.sizes.one_element is not None and self._look_easy(members):
            self._apart(np.setdiff1d(members, self._in_slabs(self.sizes.one_element, members)))
        else:
            self._apart(members)

    def _in_rounds(self, members: np.ndarray) -> None:
        pending = np.zeros(self.size, bool)
        pending[members] = True
        progress = Progress(None, pending, np.zeros(self.size, np.int32))
        solve_in_rounds(self, progress, Mesh(self._no_edges(), 0), self._look_easy(members))

    def _look_easy(self, members: np.ndarray) -> bool:
        if self.sizes.one_element is None or not self.sizes.may_look_easy:
            return False
        layout = self.layout._replace(plan=self.sizes.one_element)
        looked_at = self._job_of(np.resize(_evenly(members), PILOTS))
        return 2 * int(np.count_nonzero(self.call(easy_program, layout, looked_at))) > PILOTS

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
        pilots = _evenly(members) if pending.any() else members[:0]
        edges, counts = self._no_edges(PILOTS), self.xp.zeros(PILOTS, np.int32)
        for place, report in enumerate(self._one_by_one(pilots, keep=True)):
            codes = np.asarray(report._codes)
            if not codes[STATUS] and codes[COUNT] <= self.plan.max_elements:
                edges[place] = np.asarray(report._offsets)[: edges.shape[1]]
                counts[place] = codes[COUNT]
        if self.stops is not None and len(solved := np.flatnonzero(counts)):
            for place, own in zip(solved.tolist(), self._stops_of(pilots[solved]), strict=True):
                edges[place] = stretched(np, edges[place], own, self.stops)
        others = np.setdiff1d(members, pilots)
        if self._on_one_cpu or len(others) < WORTH_SHARING:  # the pilots' program is compiled
            self._one_by_one(others)
        else:
            self._apart(others)
        return progress._replace(pending=pending), Mesh(edges, counts)

    def together(self, progress: Progress, members: Any, count: Any, trial: Trial) -> Progress:
        if not count:
            return progress
        (plan, mesh), pending = self._way(trial), progress.pending.copy()
        pending[self._in_slabs(plan, members, mesh)] = False
        progress.rounds[members] = trial.round
        return progress._replace(pending=pending)

    def _way(self, trial: Trial) -> tuple[Plan, Mesh | None]:
        if self.sizes.one_element is not None and trial.round == ONE_ELEMENT:
            return self.sizes.one_element, None
        count, most = int(trial.mesh.elements), self.plan.max_elements
        room = min(next((x for x in _ROOMS if x >= count), most), most)
        plan = on_shared_mesh(self.plan, room)._replace(own_stops=self.stops is not None)
        return plan, Mesh(trial.mesh.edges[: room + 1], count)

    def _apart(self, members: np.ndarray) -> None:
        """Solve each on a mesh of its own."""
        if len(members) >= (1 if self.host is None else _FEW_FOR_THE_HOST):
            members = np.setdiff1d(members, self._in_slabs(self.plan, members))
        self._one_by_one(members)

    def _one_by_one(self, members: np.ndarray, keep: bool = False) -> list[Report]:
        """By the program of a single solve. It returns their reports if asked to `keep` them."""
        device, kept = self.host or self.layout.devices[0], []

        def start(member: int) -> Report:
            return start_march(self.plan, placed(self._job_of(member), device))

        with (
            jax.default_device(device),
            side_by_side(start, members, device, self._cores) as reports,
        ):
            for member, first in zip(members, reports, strict=True):
                job = placed(self._job_of(member), device)
                again = functools.partial(start_march, job=job)
                report = finished(first, self.plan, job, again, members=self.size)
                self.results.add_one(member, report)
                self.show(self.results.count / self.size)
                kept += [report] * keep
        return kept

    def _in_slabs(self, plan: Plan, members: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        """Returns the members that are done."""
        sizes, devices = self._sizes(plan), len(self.layout.devices)
        layout = self.layout._replace(plan=sizes.chunks.plan, chunk=sizes.chunks.size)
        chunk, at_once = sizes.chunks.size, sizes.chunks.size * devices
        slab = chunk * min(max(1, _SLAB_BYTES // (chunk * sizes.result_bytes)), _SLAB_CHUNKS)
        # A chunk that is too narrow for the lanes has large members, which keep the cores busy.
        by_core = self._by_core and (layout.plan.in_lanes or plan.chooses_elements)
        options = ONE_CORE if by_core else None
        if plan.chooses_elements and layout.on_cpu:
            options = compiler_options(plan, self.first) or options
        cores, turns = self._cores if by_core else 1, math.ceil(len(members) / at_once)
        # Places past the last member repeat the first ones.
        places = np.arange(turns * at_once)
        step = min(slab * devices, at_once * math.ceil(turns / cores))
        groups = [places[first : first + step].reshape(devices, -1) for first in places[::step]]

        def whole(group: np.ndarray) -> np.ndarray:
            spare = [(0, 0), (0, slab - group.shape[1])]
            return np.pad(group, spare, constant_values=len(members)).ravel()

        def start(group: np.ndarray) -> Report:
            job = self._job_of(members.take(whole(group), mode="wrap"))
            if devices > 1 and not layout.on_cpu:
                everywhere = jax.sharding.Mesh(np.array(layout.devices), ("members",))
                job = jax.device_put(job, jax.NamedSharding(everywhere, jax.P()))
            stops, count = mesh and self.stops, np.int32(group.shape[1])
            return self.call(slab_program, layout, job, mesh, stops, count, options=options)

        with side_by_side(start, groups, layout.devices[0], cores) as reports:
            pairs = zip(map(whole, groups), reports, strict=True)
            return np.concatenate([self._keep_done(plan, members, *pair) for pair in pairs])

    def _keep_done(
        self, plan: Plan, members: np.ndarray, places: np.ndarray, slab: Report
    ) -> np.ndarray:
        """Returns the members of a slab that need no other attempt."""
        statuses, rows = np.asarray(slab._codes)[:, STATUS], members.take(places, mode="wrap")
        cramped = plan.automatic_room & (statuses == Status.MAX_ELEMENTS)
        done = (statuses == Status.SUCCESS if plan.trial else ~cramped) & (places < len(members))
        self.results.add(rows, slab, done)
        self.show(self.results.count / self.size)
        return rows[done]

    def _stops_of(self, members: np.ndarray) -> np.ndarray:
        slab = max(_SLAB_STOPS // self.sizes.own_stops, 1)
        groups = [np.resize(members[i : i + slab], slab) for i in range(0, len(members), slab)]
        parts = [self.call(stops_program, self.layout, self._job_of(x)) for x in groups]
        return np.concatenate(parts)[: len(members)]

    @property
    def _on_one_cpu(self) -> bool:
        return self.layout.on_cpu and len(self.layout.devices) == 1

    @property
    def _by_core(self) -> bool:
        """Not if the user has bounded the memory by a chunk size, nor for large systems."""
        return self._on_one_cpu and not self.layout.chunk and self.job.problem.band is None

    @property
    def _cores(self) -> int:
        return usable_cores() if self._by_core else 1

    def _job_of(self, members: Any) -> Job:
        own = [x.take(np.asarray(members), 0) for x in self.member_args]
        return self.layout.with_member_args(self.job, own)

    def _sizes(self, plan: Plan) -> Sizes:
        share = math.ceil(self.size / len(self.layout.devices))
        if self.layout.on_cpu and self.layout.chunk is None:
            share = _FAMILY_SIZES[-1]
        planned = next((x for x in _FAMILY_SIZES if x >= share), _FAMILY_SIZES[-1])
        static = self.layout._replace(plan=plan), planned
        return self.call(sizes_program, static, self.first, run=False)

    def _no_edges(self, *leading: int) -> Any:
        return np.zeros((*leading, self.plan.max_elements + 1), self.real)


def _evenly(members: np.ndarray) -> np.ndarray:
    """`PILOTS` evenly spaced members."""
    places = (2 * np.arange(PILOTS) + 1) * len(members) // (2 * PILOTS)
    return members[np.unique(places)] if len(members) else members
