"""The compiled programs that are kept for reuse.

`jax.jit` keeps every program for as long as its function lives, and tells objects apart by
identity alone. A loop over new functions would fill the memory, and an object that was changed in
place would be answered with its old values. So the programs are kept here: a bounded number, each
with a snapshot of the Python values that it was traced with.
"""

import collections
import functools
import numbers
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .tracing import ByIdentity, is_eager, is_traced

# A program holds up to 60 MB and a thousand memory mappings, of which Linux allows 65,530.
_MOST_PROGRAMS = 24
_DEEPEST_SNAPSHOT = 8  # references to follow; what lies further away is compared by identity
_LIBRARIES = frozenset({"jax", "jaxlib", "jax_galerkin", "numpy", "builtins", "logging"})
# Compiling one piece of source this often, each time as a new function, suggests a loop.
_SUSPICIOUS_COUNT = 3
_MOST_SOURCES = 1024


class Programs:
    """The programs of one problem, for as long as the Python values in it stay as they are."""

    def __init__(self, objects: tuple[Any, ...]) -> None:
        self._objects, self._snapshot = objects, snapshot(objects)
        self._compiled: dict[Any, Any] = {}

    def is_current(self) -> bool:
        return self._snapshot == snapshot(self._objects)

    def call(
        self, function: Callable[..., Any], static: Any, *arguments: Any, run: bool = True
    ) -> Any:
        """`function(static, *arguments)`, compiled; or without `run`, the shapes of its results."""
        key = (function, static, is_eager())
        with _lock:
            if key not in self._compiled:
                self._compiled[key] = _jit(self, function, static, eager=key[-1])
            program = self._compiled[key]
            _recent[self, key] = None
            _recent.move_to_end((self, key))
            _forget_oldest()
        return program(*arguments) if run else program.eval_shape(*arguments)

    def _traced(self) -> None:
        # A function may change what it captures, for instance to count its calls.
        self._snapshot = snapshot(self._objects)


_lock = threading.RLock()
_by_structure: dict[Any, Programs] = {}
_recent: collections.OrderedDict[tuple[Programs, Any], None] = collections.OrderedDict()
_compilations: collections.Counter[Any] = collections.Counter()


def programs_for(structure: Any, objects: tuple[Any, ...]) -> tuple[Programs, bool]:
    """The programs of a problem, and whether now is the time to warn of repeated compilation.

    `objects` are the parts of `structure` that are neither numbers nor containers.
    """
    with _lock:
        programs = _by_structure.get(structure)
        if programs is not None and programs.is_current():
            return programs, False
        programs = _by_structure[structure] = Programs(objects)
        source = tuple(getattr(x, "__code__", type(x)) for x in map(_unwrapped, objects))
        if len(_compilations) > _MOST_SOURCES:
            _compilations.clear()
        _compilations[source] += bool(source)
        return programs, _compilations[source] == _SUSPICIOUS_COUNT


def _forget_oldest() -> None:
    while len(_recent) > _MOST_PROGRAMS:
        (programs, key), _ = _recent.popitem(last=False)
        programs._compiled.pop(key).clear_cache()
        if not programs._compiled:
            for structure in [key for key, value in _by_structure.items() if value is programs]:
                del _by_structure[structure]


def _jit(programs: Programs, function: Callable[..., Any], static: Any, eager: bool) -> Any:
    def program(*arguments: Any) -> Any:
        try:
            return function(static, *arguments)
        finally:
            programs._traced()

    program.__name__ = function.__name__
    # Only an outermost jit may pass options to the compiler.
    return jax.jit(program, compiler_options=_compiler_options() if eager else None)


@functools.cache
def _compiler_options() -> dict[str, Any] | None:
    """XLA leaves half of an AVX-512 register empty unless told."""
    options: Any = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # XLA's options come and go
        return None
    return options


def _unwrapped(value: Any) -> Any:
    return value.value if isinstance(value, ByIdentity) else value


def snapshot(value: Any, depth: int = 0, seen: set[int] | None = None) -> Any:
    """Something that compares equal for as long as `value`, and what it refers to, is unchanged."""
    value = _unwrapped(value)
    if value is None or isinstance(value, numbers.Number | str | bytes | np.generic):
        return repr(value)  # unlike NaN itself, its name equals itself
    seen = set() if seen is None else seen
    if id(value) in seen or depth > _DEEPEST_SNAPSHOT:
        return None
    if isinstance(value, jax.Array | type):
        return ByIdentity(value)
    if hasattr(type(value), "__array__") and (array := np.asarray(value)).dtype != object:
        return array.shape, array.dtype, hash(array.tobytes())
    seen.add(id(value))
    contents = [snapshot(part, depth + 1, seen) for part in _references(value)]
    return contents if isinstance(value, list | tuple | dict) else (ByIdentity(value), contents)


def _references(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple | set | frozenset):
        yield from value
    elif isinstance(value, dict):
        yield from (*value, *value.values())
    elif hasattr(type(value), "__array__") and hasattr(value, "items"):  # a table of mixed types
        yield from np.asarray(value).ravel()
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, types.MethodType):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, types.FunctionType):
        yield from _captured(value)
    elif not isinstance(value, types.ModuleType) and not _from_library(type(value)):
        kind = type(value)
        names = [*getattr(value, "__dict__", ()), *getattr(kind, "__slots__", ())]
        names += [name for name, x in vars(kind).items() if isinstance(x, float | int | complex)]
        yield from (getattr(value, name, None) for name in names if not name.startswith("__"))


def _from_library(value: Any) -> bool:
    return (value.__module__ or "").partition(".")[0] in _LIBRARIES


def _captured(function: Any) -> Iterator[Any]:
    """The variables from outside that a function reads."""
    if _from_library(function):
        return
    values = [function.__globals__.get(name) for name in _global_names(function.__code__)]
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            continue
    # A list of anything but numbers is a log, such as that of a fit, and no input.
    for value in values:
        if isinstance(value, list):
            value = [x for x in value if isinstance(x, numbers.Number) or hasattr(x, "shape")]
            value = [x for x in value if not is_traced(x)]
        yield value


@functools.lru_cache(_MOST_SOURCES)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    inner = [each for each in code.co_consts if isinstance(each, types.CodeType)]
    return (*code.co_names, *(name for each in inner for name in _global_names(each)))
