"""Helpers for tracing: arithmetic settings, closures, and pytrees that are not all numbers."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import take_current_trace

from .jaxprs import opened


@contextlib.contextmanager
def standard_arithmetic() -> Iterator[None]:
    """Full-precision products and default promotion, whatever the caller has set.

    Float32 products would otherwise run in TF32 on GPUs and bfloat16 on TPUs. Derivative rules
    are traced after this block has ended, so each enters it again.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@contextlib.contextmanager
def inlined() -> Iterator[None]:
    """Trace `jnp` functions in place. Each is otherwise a nested jit, which doubles the time.

    JAX would then also unroll its loops in Python, so those must stand inside `with_loops`.
    """
    with jax.disable_jit(True):
        yield


@contextlib.contextmanager
def with_loops() -> Iterator[None]:
    with jax.disable_jit(False):
        yield


def static_field(**options: Any) -> Any:
    """A dataclass field that belongs to the pytree's structure, not to its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_eager() -> bool:
    """Whether no transformation is under way. Inputs cannot tell: closures may hold the tracers."""
    with take_current_trace() as current, jax.core.eval_context(), take_current_trace() as plain:
        return current is plain


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """Compute at once, whatever transformation is under way."""
    with jax.core.eval_context():
        yield


def _without_tracer(x: Any) -> Any:
    return x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x


def known_value(x: Any) -> np.ndarray | None:
    """None under `jit`, or for an array that lies on other hosts too."""
    value = _without_tracer(x)
    if value is None or not getattr(value, "is_fully_addressable", True):
        return None
    return np.asarray(value)


def committed_devices(tree: Any) -> set[Any]:
    """The devices that arrays were put on. Under `grad` they can be told, but not under `jit`."""
    values = map(_without_tracer, jax.tree.leaves(tree))
    return {
        device for x in values if isinstance(x, Array) and x.committed for device in x.devices()
    }


def shapes_of(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)), tree)


def substitute(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    replacements = dict(zip(places, new, strict=True))
    return [replacements.get(place, value) for place, value in enumerate(values)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """A traced function whose captured arrays are leaves, so derivative rules can see them."""

    captured: list[Array]
    function: Callable[..., Any] = static_field()

    def __call__(self, *arguments: Any) -> Any:
        with with_loops():  # for any derivative rule of the user's
            return self.function(self.captured, *arguments)


def close_over(function: Callable[..., Any], *examples: Any) -> tuple[Closure, Any]:
    """Trace `function` once; return it as a `Closure`, with the shapes of its results."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    return closure_of(traced, jax.tree.structure(shapes)), shapes


def closure_of(traced: Any, structure: Any) -> Closure:
    # A jaxpr holds on to its constants, which may be tracers, so they become plain inputs.
    jaxpr = opened(traced)
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])

    def evaluate(captured: list[Array], *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(jaxpr, [], *captured, *jax.tree.leaves(arguments))
        # A constant result comes back as a Python number.
        return jax.tree.unflatten(structure, map(jnp.asarray, results))

    return Closure(list(traced.consts), evaluate)


class ByIdentity:
    """Makes any object usable as part of a cache key, and keeps its `id` from being reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


_ARRAYS = (Array, np.ndarray, np.number, np.bool_, float, complex, jax.ShapeDtypeStruct)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    """Any pytree in a form that `jit` accepts: numbers are leaves, and the rest is structure."""

    numbers: list[Any]
    structure: Any = static_field()
    others: tuple[Any, ...] = static_field()

    def with_numbers(self, numbers: list[Any]) -> "Split":
        return Split(numbers, self.structure, self.others)

    def join(self) -> Any:
        numbers = iter(self.numbers)
        leaves = (next(numbers) if other is None else other for other in self.others)
        unwrapped = [leaf.value if isinstance(leaf, ByIdentity) else leaf for leaf in leaves]
        return jax.tree.unflatten(self.structure, unwrapped)


def split(tree: Any, *, trace_integers: bool = False, untraced: Any = ()) -> Split:
    """Separate numbers from the rest. Integers inside a module are often sizes, so they stay.

    So does anything of the type `untraced`.
    """
    leaves, structure = jax.tree.flatten(tree)
    kinds = (*_ARRAYS, int) if trace_integers else _ARRAYS
    numbers: list[Any] = []
    others: list[Any] = []
    for leaf in leaves:
        if isinstance(leaf, kinds) and not isinstance(leaf, untraced):
            numbers.append(leaf)
            others.append(None)
        else:
            others.append(hashable(leaf))
    return Split(numbers, structure, tuple(others))


def hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value
