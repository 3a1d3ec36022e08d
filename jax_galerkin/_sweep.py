"""An eager `solve_batch`: Python decides which members are solved next, and on what mesh.

Between slabs it can drop unused elements, show progress, and regroup the members that a shared
mesh has failed, so that a hard member costs only itself.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from . import _progress
from ._compiled import Job
from ._control.chunks import Chunking
from ._control.family import WORTH_SHARING
from ._control.plan import Plan
from ._equation.status import Status
from ._family_programs import Layout, sizes_program, slab_program
from ._first_try import glance
from ._gathering import Gathering
from ._marching.mesh import Mesh
from ._solution import COUNT, STATUS, Solution
from ._solve import solve_program

# A sweep returns to Python after this much, to report progress and drop unused elements.
_SLAB_BYTES, _SLAB_CHUNKS = 2**24, 64
_PILOTS = 3  # of which the middle one leads, so that one odd member does not
_ROOMS = (4, 16, 64, 256)  # for a shared mesh; each is a program, so there are few
_FEW_ELEMENTS = 3  # a pilot with no more suggests one element of higher degree
_ONE_ELEMENT_COST = 0.5  # of an element of a march
_NEARLY_ALL = 0.9  # of a sample; a mesh that passes fewer is compared with a finer one
_REFINEMENTS = 3  # at most, of the mesh for one round
_BACKOFF = 4  # times as many members are solved alone after each round that fails
_WORTH_TRYING = 1 / 8  # of a sample: a member on a shared mesh costs about this share of a pilot


class _Sizes(NamedTuple):
    work: int
    history: int
    element: int  # bytes of a member's coefficients on one element


class _Trial(NamedTuple):
    plan: Plan
    mesh: Mesh | None
    cost: float  # in elements


def sweep(call: Callable[..., Any], job: Job, layout: Layout, progress: bool | None) -> Solution:
    shown = _progress.on_terminal() if progress is None else progress
    with _progress.Bar("solve_batch", at_once=progress is True) as bar:
        runner = _Sweep(call, job, layout, bar.update if shown else lambda _: None)
        if layout.plan.adaptive:
            runner.to_tolerance()
        else:
            runner.together(layout.plan, np.arange(runner.size))
        return runner.results.whole()


class _Sweep:
    def __init__(
        self, call: Callable[..., Any], job: Job, layout: Layout, report: Callable[[float], None]
    ) -> None:
        self.call, self.layout, self.report = call, layout, report
        # Host arrays go to any device. An accelerator's data stay where they are.
        self.job = jax.device_get(job) if layout.on_cpu else jax.device_put(job, layout.devices[0])
        self.own = layout.own(self.job)
        self.size = len(self.own[0])
        self.results = Gathering(self.size, layout.devices[0])
        self.pending = np.ones(self.size, bool)
        self.one_element_tried = False

    def to_tolerance(self) -> None:
        failures = 0
        while len(members := np.flatnonzero(self.pending)):
            if min(len(members) - _PILOTS, self.layout.chunk or self.size) < WORTH_SHARING:
                self.apart(members)
            elif self.share_a_mesh(members):
                failures = 0
            else:
                # These members have little in common, so pilots are tried ever more seldom.
                failures += 1
                self.apart(np.flatnonzero(self.pending)[: _PILOTS * _BACKOFF**failures])

    def share_a_mesh(self, members: np.ndarray) -> bool:
        """Try the mesh of a typical member on a sample, and if that pays, on all."""
        trial = self.lead(members)
        for _ in range(_REFINEMENTS):
            if trial is None or not len(members := np.flatnonzero(self.pending)):
                return False
            sample = _spread(members, self.chunk(trial.plan) * len(self.layout.devices))
            self.together(trial.plan, sample, trial.mesh)
            missed = sample[self.pending[sample]]
            passed = 1 - len(missed) / len(sample)
            self.one_element_tried |= trial.mesh is None
            if passed >= _NEARLY_ALL or len(sample) == len(members):
                break
            # One finer mesh for all may cost less than this one and then that.
            finer = self.lead(missed)
            if finer is None or finer.cost * passed > trial.cost:
                break
            trial = finer
        assert trial is not None
        if passed >= _WORTH_TRYING:
            untried = self.pending.copy()
            untried[sample] = False
            self.together(trial.plan, np.flatnonzero(untried), trial.mesh)
        return passed >= _WORTH_TRYING

    def lead(self, members: np.ndarray) -> _Trial | None:
        """A mesh to try: one element if that looks likely, or that of the middle pilot."""
        chosen, one_element = _spread(members, _PILOTS), None
        if not self.one_element_tried:
            glances = [glance(self.call, self.layout.plan, self.job_of(x)) for x in chosen]
            one_element = glances[0].plan and _Trial(glances[0].plan, None, _ONE_ELEMENT_COST)
            if 2 * sum(bool(each.promising) for each in glances) > len(glances):
                return one_element

        pilots = [self.alone(member) for member in chosen]
        pilots.sort(key=lambda x: np.inf if x._codes[STATUS] else x._codes[COUNT])
        pilot, plan = pilots[len(pilots) // 2], self.layout.plan._replace(trial=True)
        count = int(pilot._codes[COUNT])
        if pilot._codes[STATUS]:
            return None
        if one_element and count <= (1 if plan.n else _FEW_ELEMENTS):
            return one_element
        room = min(next((x for x in _ROOMS if x >= count), plan.max_elements), plan.max_elements)
        mesh = Mesh(pilot._offsets[: room + 1], count)
        return _Trial(plan._replace(elements=room), mesh, count)

    def apart(self, members: np.ndarray) -> None:
        """Each on a mesh of its own."""
        if (self.layout.on_cpu and len(self.layout.devices) == 1) or len(members) < WORTH_SHARING:
            for member in members:
                self.alone(member)
        else:
            self.together(self.layout.plan, members)

    def job_of(self, member: int) -> Job:
        return self.layout.with_own(self.job, [x[member] for x in self.own])

    def alone(self, member: int) -> Solution:
        with jax.default_device(self.layout.devices[0]):
            solution = self.call(solve_program, self.layout.plan, self.job_of(member))
        self.keep(np.array([member]), self.results.fetched(solution, None), False)
        return dataclasses.replace(
            solution, _codes=np.asarray(solution._codes), _offsets=np.asarray(solution._offsets)
        )

    def together(self, plan: Plan, members: np.ndarray, mesh: Mesh | None = None) -> None:
        """In slabs of one size, so that one program serves however many members there are."""
        chunk, devices = self.chunk(plan), len(self.layout.devices)
        result = self.sizes(plan).element * (plan.elements if plan.trial else plan.capacity())
        chunks = max(1, min(_SLAB_CHUNKS, _SLAB_BYTES // (chunk * result)))
        slab = chunk * devices * min(chunks, math.ceil(self.size / (chunk * devices)))
        layout = self.layout._replace(plan=plan, chunk=chunk)
        for start in range(0, len(members), slab):
            some = members[start : start + slab]
            job = layout.with_own(self.job, [x[np.resize(some, slab)] for x in self.own])
            if devices > 1 and not layout.on_cpu:
                everywhere = jax.sharding.Mesh(np.array(layout.devices), ("members",))
                job = jax.device_put(job, jax.NamedSharding(everywhere, jax.P()))
            part = self.call(slab_program, layout, job, mesh, np.int32(len(some)))
            self.keep(some, self.results.fetched(part, len(some)), plan.trial)

    def keep(self, members: np.ndarray, part: Solution, only_successes: bool) -> None:
        passed = np.asarray(part._codes)[:, STATUS] == Status.SUCCESS
        if only_successes and not passed.all():
            members, part = members[passed], jax.tree.map(lambda x: x[passed], part)
        if len(members):
            self.results.add(members, part, trim=self.layout.plan.adaptive)
            self.pending[members] = False
            self.report(self.results.count / self.size)

    def sizes(self, plan: Plan) -> _Sizes:
        job = self.layout.with_own(self.job, [x[:1] for x in self.own])
        return _Sizes(
            *map(len, self.call(sizes_program, self.layout._replace(plan=plan), job, run=False))
        )

    def chunk(self, plan: Plan) -> int:
        if plan.adaptive and not plan.trial and self.layout.on_cpu:
            return 1
        share = math.ceil(self.size / len(self.layout.devices))
        return Chunking(self.layout.chunk, *self.sizes(plan)[:2]).size(self.layout.on_cpu, share)


def _spread(members: np.ndarray, count: int) -> np.ndarray:
    """Some of them, evenly spaced, since a family is often sorted by difficulty."""
    places = (np.arange(count) + 0.5) * len(members) / count
    return members[np.unique(places.astype(int))]
