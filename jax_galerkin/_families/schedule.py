"""The rounds in which a family is solved to a tolerance.

Members that choose their own elements share no work. But most members of a family need much the
same mesh. So a few pilots choose theirs, and the others try the envelope of those together, with
every check. The members that it fails supply the next pilots, so a hard one costs only itself.

The schedule only decides who is solved next, and on what. A `Runner` does the solving: in Python
for an eager call, and inside one program under a trace. So this file uses only what NumPy and `jnp`
have in common, and calls each method of the runner in one place, to compile it once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax

from .._element.mesh import Mesh
from .envelope import envelope

# The numbers of the rounds. Each shared mesh takes the next one that is free.
ALONE, ONE_ELEMENT, FIRST_MESH = range(3)
PILOTS = 3  # so that one odd member can be told from the usual ones
WORTH_SHARING = 4  # fewer members than this are solved as fast one by one
# If the pilots need no more elements than this, one element of higher degree is tried.
_FEW_ELEMENTS = 3
_ONE_ELEMENT_COST = 0.5  # the cost of a solve on one element, in elements of a march
_NEARLY_ALL = 0.9  # if a mesh passes less than this share of a sample, a finer one is considered
# A mesh must pass this share of a sample, which is about what a try costs beside a pilot.
_WORTH_TRYING = 1 / 8
_REFINEMENTS = 3  # the most times that a round's mesh is refined
# Each refinement narrows the elements by this factor, which at n = 16 gives a tenth of the error.
_MARGIN = 1.15
# An envelope has a tenth more elements than its finest pilot. From this many members on, that costs
# more than a wasted sample, so the finest pilot's own mesh is tried first.
_MANY = 1000
# After each round that fails, four times as many members are solved alone, up to a limit that keeps
# the count within 32 bits.
_BACKOFF, _MOST_BACKOFFS = 4, 12


class Progress(NamedTuple):
    results: Any  # kept in whatever form the runner chooses
    pending: Any  # (members,)
    rounds: Any  # (members,): the last round in which each was tried


class Trial(NamedTuple):
    round: Any
    mesh: Mesh  # it has no elements if there is no mesh. The round of one element does not read it


class Runner(Protocol):
    """Of the `members` that a method is given, only the first `count` are meant."""

    xp: Any  # NumPy or `jnp`
    has_one_element: bool  # whether it can solve on one element of higher degree

    def loop(self, more: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
        """As `lax.while_loop`."""

    def picked(self, candidates: Any, first: Any, stride: Any, count: Any) -> Any:
        """The members that a mask marks, sliced from `first` by `stride`."""

    def sample_size(self, trial: Trial) -> Any:
        """How many members it solves at once."""

    def alone(self, progress: Progress, members: Any, count: Any) -> tuple[Progress, Mesh]:
        """Solve each on its own mesh, and return the meshes of `PILOTS` of them.

        A failure has none.
        """

    def together(self, progress: Progress, members: Any, count: Any, trial: Trial) -> Progress:
        """Try the members on the trial's mesh. Those that pass are no longer pending."""


class _State(NamedTuple):
    progress: Progress
    trial: Trial  # the last trial
    passed: Any  # the share of its sample that passed
    refinements: Any  # above zero while a finer mesh is sought for those that it missed
    failures: Any  # rounds in a row that served too few
    meshes: Any  # how many meshes have been shared so far
    one_element_tried: Any


def solve_in_rounds(
    runner: Runner, progress: Progress, no_mesh: Mesh, looks_easy: bool
) -> Progress:
    """A family that `looks_easy` tries one element before any pilot."""
    xp, zero = runner.xp, runner.xp.int32(0)

    def next_round(state: _State) -> _State:
        skip_pilots = (runner.has_one_element and looks_easy) & ~state.one_element_tried
        progress, pilots = _solve_pilots(runner, state, skip_pilots)
        state, is_new = _with_trial(runner, state._replace(progress=progress), pilots, skip_pilots)
        return _try_out(runner, state, is_new)

    start = _State(
        progress=progress,
        trial=Trial(xp.int32(ALONE), no_mesh),
        passed=xp.float32(0),
        refinements=zero,
        failures=zero,
        meshes=zero,
        one_element_tried=xp.asarray(not runner.has_one_element),
    )
    return runner.loop(lambda state: state.progress.pending.any(), next_round, start).progress


def _solve_pilots(runner: Runner, state: _State, skip: Any) -> tuple[Progress, Mesh]:
    """If the members have little in common, ever more are solved alone between the trials."""
    xp, (_, pending, rounds) = runner.xp, state.progress
    few = xp.count_nonzero(pending) < PILOTS + WORTH_SHARING
    refining = (state.refinements > 0) & ~few
    backoffs = xp.where(refining, 0, xp.minimum(state.failures, _MOST_BACKOFFS))
    count = xp.where(few, len(pending), PILOTS * _BACKOFF**backoffs)
    candidates = pending & (~refining | (rounds == state.trial.round))
    return runner.alone(state.progress, *_spread(runner, candidates, xp.where(skip, 0, count)))


def _with_trial(runner: Runner, state: _State, pilots: Mesh, easy: Any) -> tuple[_State, Any]:
    """The mesh to try next, and whether it is a new one."""
    xp, last, refining = runner.xp, state.trial, state.refinements > 0
    # A finer mesh must still serve those that the last one did.
    extends = refining & (last.round != ONE_ELEMENT)
    meshes = Mesh(
        xp.concatenate([pilots.edges, last.mesh.edges[None]]),
        xp.append(pilots.elements, last.mesh.elements * extends),
    )
    reuse_finest = ~refining & (xp.count_nonzero(state.progress.pending) >= _MANY)
    mesh = envelope(xp, runner.loop, meshes, xp.where(extends, _MARGIN, 1.0), reuse_finest)
    short = (mesh.elements > 0) & (mesh.elements <= _FEW_ELEMENTS)
    one_element = easy | (short & ~state.one_element_tried & ~refining)
    new = Trial(xp.where(one_element, xp.int32(ONE_ELEMENT), FIRST_MESH + state.meshes), mesh)

    # A finer mesh replaces the last one only if one try on it costs less than a try on the last one
    # followed by a second try for those that fail.
    last_cost = xp.where(extends, last.mesh.elements, _ONE_ELEMENT_COST)
    pays = ~refining | (mesh.elements * state.passed <= last_cost)
    is_new = one_element | ((mesh.elements > 0) & pays)
    state = state._replace(
        trial=jax.tree.map(lambda a, b: xp.where(is_new, a, b), new, last),
        passed=state.passed * refining,
        meshes=state.meshes + is_new,
        one_element_tried=state.one_element_tried | one_element,
    )
    return state, is_new


def _try_out(runner: Runner, state: _State, is_new: Any) -> _State:
    """A new mesh is tried on a sample. If enough pass, and none finer is sought, all try it."""
    xp, trial = runner.xp, state.trial

    def seeks_finer(passed: Any) -> Any:
        return is_new & (passed < _NEARLY_ALL) & (state.refinements < _REFINEMENTS)

    def attempt(carry: tuple[Any, Progress, Any]) -> tuple[Any, Progress, Any]:
        turn, before, passed = carry
        sampling, for_all = (turn == 0) & is_new, (turn == 1) & (passed >= _WORTH_TRYING)
        wanted = xp.where(for_all & ~seeks_finer(passed), len(before.pending), 0)
        wanted = xp.where(sampling, runner.sample_size(trial), wanted)
        members, count = _spread(runner, before.pending & (before.rounds != trial.round), wanted)
        after = runner.together(before, members, count, trial)
        share = xp.count_nonzero(before.pending & ~after.pending) / xp.maximum(count, 1)
        return turn + 1, after, xp.where(sampling, share.astype(passed.dtype), passed)

    start = xp.int32(0), state.progress, state.passed
    _, progress, passed = runner.loop(lambda carry: carry[0] < 2, attempt, start)
    untried = progress.pending & (progress.rounds != trial.round)
    refine, served = seeks_finer(passed) & untried.any(), passed >= _WORTH_TRYING
    return state._replace(
        progress=progress,
        passed=passed,
        refinements=(state.refinements + 1) * refine,
        failures=xp.where(refine, state.failures, (state.failures + 1) * ~served),
    )


def _spread(runner: Runner, candidates: Any, wanted: Any) -> tuple[Any, Any]:
    """Some of the candidates, evenly spaced since a family is often sorted, and their count."""
    xp, total = runner.xp, runner.xp.count_nonzero(candidates)
    count = xp.minimum(wanted, total).astype(xp.int32)
    stride = total // xp.maximum(count, 1)
    return runner.picked(candidates, stride // 2, stride, count), count
