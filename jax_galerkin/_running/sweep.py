"""An eager `solve_batch`: the schedule runs in Python, and hands each round to the `Workers`.

So it compiles only the programs that it needs, drops unused elements and can show its progress.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._element.mesh import Mesh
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
from .devices import Layout
from .job import Job
from .progress import new_bar, show
from .report import COUNT, STATUS, Report
from .workers import Workers

# The sizes to which a shared mesh is padded. Each compiles a program, so there are few.
_ROOMS = (16, 64, 256)
# With this many members, a stretched mesh repays the time to compile it in about twenty calls.
_FEWEST_TO_STRETCH = 500


def sweep(job: Job, layout: Layout, progress: bool | None) -> Report:
    with new_bar("solve_batch", progress) as bar:
        workers = Workers(job, layout, functools.partial(show, bar))
        runner = _Runner(workers, layout.plan, np.finfo(job.problem.dtype).dtype)
        everyone = np.arange(workers.size)
        if not layout.plan.adaptive:
            workers.in_slabs(layout.plan, everyone)
        elif (layout.chunk or WORTH_SHARING) < WORTH_SHARING:
            workers.apart(everyone)
        elif workers.sizes.own_stops:
            _with_own_stops(runner, everyone)
        else:
            runner.run(everyone)
        return workers.results.whole()


def _with_own_stops(runner: "_Runner", members: np.ndarray) -> None:
    workers, sizes = runner.workers, runner.workers.sizes
    (first,) = workers.stops(members[:1])
    if len(members) >= WORTH_SHARING and all(np.all(x == first) for x in workers.stops(members)):
        runner.run(members)
    elif sizes.can_stretch and len(members) >= _FEWEST_TO_STRETCH:
        kinds = np.concatenate(list(map(kinds_of, workers.stops(members))))
        for alike in (members[kinds == kind] for kind in np.unique(kinds)):
            runner.run(alike, stops=next(workers.stops(alike[:1]))[0])
    elif sizes.one_element is not None and runner.look_easy(members):
        workers.apart(np.setdiff1d(members, workers.in_slabs(sizes.one_element, members)))
    else:
        workers.apart(members)


class _Runner:
    xp: Any = np

    def __init__(self, workers: Workers, plan: Plan, real: np.dtype) -> None:
        self.workers, self.plan, self.real = workers, plan, real
        self.one_element = workers.sizes.one_element
        self.has_one_element = self.one_element is not None

    def run(self, members: np.ndarray, stops: np.ndarray | None = None) -> None:
        """If members have their own stops, all meshes are made for these `stops`."""
        self.stops, pending = stops, np.zeros(self.workers.size, bool)
        pending[members] = True
        progress = Progress(None, pending, np.zeros(len(pending), np.int32))
        solve_in_rounds(self, progress, Mesh(self._no_edges(), 0), self.look_easy(members))

    def look_easy(self, members: np.ndarray) -> bool:
        if self.one_element is None or not self.workers.sizes.may_look_easy:
            return False
        easy = self.workers.look_easy(self.one_element, np.resize(_evenly(members), PILOTS))
        return 2 * int(easy.sum()) > PILOTS

    def loop(self, more: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
        while more(state):
            state = body(state)
        return state

    def picked(self, candidates: Any, first: Any, stride: Any, count: Any) -> np.ndarray:
        return np.flatnonzero(candidates)[first :: max(stride, 1)][:count].astype(np.int32)

    def sample_size(self, trial: Trial) -> int:
        if trial.round != ONE_ELEMENT and not trial.mesh.elements:
            return 0
        return self.workers.at_once(self._way(trial)[0])

    def alone(self, progress: Progress, members: Any, count: Any) -> tuple[Progress, Mesh]:
        pending = progress.pending.copy()
        pending[members] = False
        pilots = _evenly(members) if pending.any() else members[:0]
        meshes, others = self._meshes_of(pilots), np.setdiff1d(members, pilots)
        if self.workers.on_one_cpu or len(others) < WORTH_SHARING:  # it needs no new program
            self.workers.one_by_one(others)
        else:
            self.workers.apart(others)
        return progress._replace(pending=pending), meshes

    def together(self, progress: Progress, members: Any, count: Any, trial: Trial) -> Progress:
        if not count:
            return progress
        (plan, mesh), pending = self._way(trial), progress.pending.copy()
        pending[self.workers.in_slabs(plan, members, mesh, self.stops)] = False
        progress.rounds[members] = trial.round
        return progress._replace(pending=pending)

    def _meshes_of(self, pilots: np.ndarray) -> Mesh:
        edges, counts = self._no_edges(PILOTS), self.xp.zeros(PILOTS, np.int32)
        for place, report in enumerate(self.workers.one_by_one(pilots, keep=True)):
            codes = np.asarray(report._codes)
            if codes[STATUS] or codes[COUNT] > self.plan.max_elements:
                continue
            edges[place], counts[place] = (
                np.asarray(report._offsets)[: edges.shape[1]],
                codes[COUNT],
            )
            if self.stops is not None:
                own = next(self.workers.stops(pilots[place : place + 1]))[0]
                edges[place] = stretched(np, edges[place], own, self.stops)
        return Mesh(edges, counts)

    def _way(self, trial: Trial) -> tuple[Plan, Mesh | None]:
        if self.one_element is not None and trial.round == ONE_ELEMENT:
            return self.one_element, None
        count, most = int(trial.mesh.elements), self.plan.max_elements
        room = min(next((x for x in _ROOMS if x >= count), most), most)
        plan = on_shared_mesh(self.plan, room)._replace(own_stops=self.stops is not None)
        return plan, Mesh(trial.mesh.edges[: room + 1], count)

    def _no_edges(self, *leading: int) -> Any:
        return np.zeros((*leading, self.plan.max_elements + 1), self.real)


def _evenly(members: np.ndarray) -> np.ndarray:
    """`PILOTS` evenly spaced members."""
    places = (2 * np.arange(PILOTS) + 1) * len(members) // (2 * PILOTS)
    return members[np.unique(places)] if len(members) else members
