"""Running one program on several CPU cores at once, each with inputs of its own.

XLA shares the cores by splitting each operation among them. In a march the operations take
microseconds, and handing them over costs more than it saves.
"""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from .sharding import NO_MESH

_MOST_CORES = 16  # each holds the work space of a chunk, which may reach 100 MB
_AHEAD = 4  # results for each core that may wait to be taken, so that they cannot fill the memory


def usable_cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)  # only Linux has it
    return min(len(allowed(0)) if allowed else os.cpu_count() or 1, _MOST_CORES)


@contextlib.contextmanager
def side_by_side(
    start: Callable[[Any], Any], inputs: Collection[Any], device: Any, cores: int
) -> Iterator[Iterator[Any]]:
    """The result of `start` for each input, in order. It starts a program and does not wait.

    JAX runs the programs of one thread one after the other, so each core has a thread.
    """
    x64, one_at_a_time = jax.enable_x64.value, threading.Lock()

    def run(each: Any) -> Any:
        # A new thread does not inherit the settings of its caller.
        with jax.enable_x64(x64), jax.default_device(device), jax.debug_nans(False):
            with jax.set_mesh(NO_MESH), one_at_a_time:  # so that the program is compiled once
                result = start(each)
            return jax.block_until_ready(result)

    if min(cores, len(inputs)) <= 1:
        yield map(run, inputs)
        return

    def in_order() -> Iterator[Any]:
        under_way: collections.deque[Any] = collections.deque()
        for each in inputs:
            under_way.append(pool.submit(run, each))
            if len(under_way) > _AHEAD * cores:
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()

    pool = ThreadPoolExecutor(cores)
    try:
        yield in_order()
    finally:
        pool.shutdown(cancel_futures=True)
