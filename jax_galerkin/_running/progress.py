"""A progress bar for long eager work, on a terminal or in a notebook. A trace never meets it."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.loops import Count
from .._backend.tracing import with_loops
from .placement import host_cpu

with warnings.catch_warnings(action="ignore"):  # it complains of a notebook that has no widgets
    from tqdm.auto import tqdm

_QUIET_SECONDS = 1.0
_FORMAT = "{l_bar}{bar}| {elapsed}"  # a march may start again, so the time left is not known
# A march with room for fewer elements than this is over before a bar could help.
_LONG_MARCH = 2000
_ELEMENTS_PER_REPORT = 64


def new_bar(label: str, wanted: bool | None = None) -> Any:
    """By default it shows only where someone is watching, and only once the work proves slow."""
    hidden, delay = None if wanted is None else not wanted, 0 if wanted else _QUIET_SECONDS
    return tqdm(desc=label, total=1, disable=hidden, delay=delay, miniters=0, bar_format=_FORMAT)


def show(bar: Any, share: Any) -> None:
    bar.update(min(float(share), 1) - bar.n)


_bars: list[Any] = []  # of the eager solves that are under way


def watched(solve: Callable[[bool], Any], capacity: int) -> Any:
    """Run a compiled solve, which is told whether to call `report`, and show its marches."""
    # JAX hands the arguments of a callback to a CPU device.
    if capacity < _LONG_MARCH or host_cpu() is None:
        return solve(False)
    with new_bar("solve") as bar:
        if bar.disable:
            return solve(False)
        _bars.append(bar)
        try:
            result = jax.block_until_ready(solve(True))
            jax.effects_barrier()
        finally:
            _bars.remove(bar)
    return result


@with_loops()
def report(turn: Count, share: Array) -> None:
    due = (jnp.asarray(turn) % _ELEMENTS_PER_REPORT == 0) | (share >= 1)
    lax.cond(due, lambda: jax.debug.callback(_update, share), lambda: None)


def _update(share: Any) -> None:
    for bar in _bars[-1:]:
        show(bar, share)
