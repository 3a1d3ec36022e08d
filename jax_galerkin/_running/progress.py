"""A progress bar for long eager work on a terminal. Traced calls never meet it."""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.loops import Count
from .._backend.tracing import with_loops

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.1
_WIDTH = 30
# A march with room for fewer elements than this is over before a bar could help.
_LONG_MARCH = 2000
_ELEMENTS_PER_REPORT = 64


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class Bar:
    """One line on standard error. Unless `at_once`, quick work finishes without showing it."""

    def __init__(self, label: str, at_once: bool = False) -> None:
        self._label, self._shown = label, False
        self._start = time.monotonic()
        self._next = self._start + (0 if at_once else _QUIET_SECONDS)

    def update(self, share: Any) -> None:
        now, share = time.monotonic(), float(share)
        if now < self._next and not (self._shown and share >= 1):
            return
        self._next, self._shown = now + _REDRAW_SECONDS, True
        filled = "#" * int(_WIDTH * min(share, 1))
        sys.stderr.write(
            f"\r{self._label} [{filled:<{_WIDTH}}] {share:4.0%} {now - self._start:.0f} s"
        )
        sys.stderr.flush()

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown:
            sys.stderr.write("\n")


def wants_bar(capacity: int) -> bool:
    return capacity >= _LONG_MARCH and on_terminal()


_bars: list[Bar] = []  # of the eager solves that are under way


def watched(solve: Callable[[], Any]) -> Any:
    """Run a compiled solve that calls `report`, and show its marches on a bar."""
    with Bar("solve") as bar:
        _bars.append(bar)
        try:
            result = jax.block_until_ready(solve())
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
        bar.update(share)
