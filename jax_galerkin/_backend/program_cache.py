"""The compiled programs that are kept for reuse.

`jax.jit` keeps every program for as long as its function lives, so a loop over new equations would
fill the memory. The programs are kept here instead, and their number is bounded.
"""

import collections
import functools
import os
import threading
from collections.abc import Callable, Hashable, Mapping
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
# XLA's own loops and the two libraries that it calls each use several threads unless told not to.
ONE_CORE: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# On small arrays a CPU takes longer to start a kernel than to run it, so LLVM's higher levels gain
# nothing. Nor does lifting constants out of loops, which compiles a kernel for each such scalar.
FOR_SMALL_ARRAYS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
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
    options: Mapping[str, Any] | None = None,
) -> Any:
    """`function(static, *arguments)`, compiled; or without `run`, the shapes of its results.

    `structure` stands for the equation among the arguments. The compiler's `options` apply only to
    an eager program.
    """
    # Only an outermost jit may pass options to the compiler.
    wishes = _WIDE_VECTORS | dict(options or {}) if is_eager() else {}
    key = (structure, function, static, *wishes.items())
    with _lock:
        if (program := _programs.get(key)) is None:
            program = _programs[key] = _jit(function, static, wishes)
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


def _jit(function: Callable[..., Any], static: Any, wishes: dict[str, Any]) -> Any:
    def program(*arguments: Any) -> Any:
        return function(static, *arguments)

    program.__name__ = function.__name__
    users_own = os.environ.get("XLA_FLAGS", "")
    options = {key: x for key, x in wishes.items() if key not in users_own and _is_known(key, x)}
    return jax.jit(program, compiler_options=options or None)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:  # XLA's options come and go
        return False
    return True
