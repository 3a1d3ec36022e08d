"""The compiled programs that are kept for reuse.

`jax.jit` keeps every program for as long as its function lives, so a loop over new equations would
fill the memory. The programs are kept here instead, and their number is bounded.
"""

import collections
import functools
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from .tracing import is_eager

# A program holds up to 60 MB and a thousand memory mappings, of which Linux allows 65,530.
_MOST_PROGRAMS = 24
# One piece of source that gives this many different programs suggests a loop.
_SUSPICIOUS_COUNT = 3
_MOST_SOURCES = 1024
# XLA leaves half of an AVX-512 register empty unless told.
_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# On a CPU the kernels are simple loops, which LLVM's higher levels compile slower and run no faster.
_LIGHT_OPTIMISER: dict[str, Any] = {"xla_backend_optimization_level": 1}
# XLA's own loops and the two libraries that it calls each use several threads unless told not to.
_ONE_CORE: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}

_lock = threading.RLock()
_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()  # the latest used last
_variants: dict[Hashable, set[int]] = {}


def call_compiled(
    structure: Hashable,
    function: Callable[..., Any],
    static: Hashable,
    *arguments: Any,
    run: bool = True,
    one_core: bool = False,
) -> Any:
    """`function(static, *arguments)`, compiled; or without `run`, the shapes of its results.

    `structure` stands for the equation among the arguments. With `one_core`, an eager program
    leaves the other cores of a CPU free.
    """
    options = _compiler_options(one_core)
    key = (structure, function, static, *options)
    with _lock:
        if (program := _programs.get(key)) is None:
            program = _programs[key] = _jit(function, static, options)
        _programs.move_to_end(key)
        while len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)[1].clear_cache()
    return program(*arguments) if run else program.eval_shape(*arguments)


def keeps_changing(source: Any, variant: Hashable) -> bool:
    """Notes that `source` gave this variant. True once, when it has given suspiciously many."""
    with _lock:
        if len(_variants) > _MOST_SOURCES:
            _variants.clear()
        variants = _variants.setdefault(source, set())
        if len(variants) == _SUSPICIOUS_COUNT:
            return False
        variants.add(hash(variant))
        return len(variants) == _SUSPICIOUS_COUNT


def _jit(function: Callable[..., Any], static: Any, options: dict[str, Any]) -> Any:
    def program(*arguments: Any) -> Any:
        return function(static, *arguments)

    program.__name__ = function.__name__
    return jax.jit(program, compiler_options=options or None)


def _compiler_options(one_core: bool) -> dict[str, Any]:
    """Only an outermost jit may have any. What the user has set in XLA_FLAGS stays as it is."""
    if not is_eager():
        return {}
    device = jax.default_device.value or jax.default_backend()
    on_cpu = getattr(device, "platform", device) == "cpu"
    wishes = _WIDE_VECTORS | (_LIGHT_OPTIMISER if on_cpu else {}) | (_ONE_CORE if one_core else {})
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: x for name, x in wishes.items() if name not in flags and _is_known(name, x)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:  # XLA's options come and go
        return False
    return True
