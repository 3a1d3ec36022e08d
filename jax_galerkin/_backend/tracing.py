"""Helpers for tracing users' objects: arithmetic settings, closures and mixed pytrees."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, take_current_trace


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


def static_field(**options: Any) -> Any:
    """A dataclass field that belongs to the pytree's structure, not to its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_eager() -> bool:
    """Whether no transformation is under way. Inputs cannot tell: closures may hold the tracers."""
    with take_current_trace() as current, jax.core.eval_context(), take_current_trace() as plain:
        return current is plain


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """A traced function whose captured arrays are leaves, so derivative rules can see them."""

    captured: list[Array]
    function: Callable[..., Any] = static_field()

    def __call__(self, *arguments: Any) -> Any:
        return self.function(self.captured, *arguments)


def close_over(function: Callable[..., Any], *examples: Any) -> tuple[Closure, Any]:
    """Trace `function` once; return it as a `Closure`, with the shapes of its results."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    return closure_of(traced.jaxpr, traced.consts, jax.tree.structure(shapes)), shapes


def closure_of(jaxpr: Any, captured: Any, structure: Any) -> Closure:
    def evaluate(captured: list[Array], *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(jaxpr, captured, *arguments)
        # A constant result comes back as a Python number.
        return jax.tree.unflatten(structure, map(jnp.asarray, results))

    return Closure(list(captured), evaluate)


def interpret(
    traced: Any,
    arguments: Sequence[Any],
    apply: Callable[[Any, list[Any]], list[Any]],
    constant: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """Run a jaxpr, and those of its inner jits, with `apply(step, operands)` for each step."""
    jaxpr = traced.jaxpr
    inputs = [*map(constant, traced.consts), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def look_up(variable: Any) -> Any:
        return constant(variable.val) if isinstance(variable, Literal) else known[variable]

    for step in jaxpr.eqns:
        operands = [look_up(variable) for variable in step.invars]
        if step.primitive.name == "jit":
            results = interpret(step.params["jaxpr"], operands, apply, constant)
        else:
            results = apply(step, operands)
        known.update(zip(step.outvars, results, strict=True))
    return [look_up(variable) for variable in jaxpr.outvars]


def rebind(step: Any, *operands: Any) -> list[Array]:
    """One step of a jaxpr, on other operands."""
    bound = step.primitive.get_bind_params(step.params)
    functions, params = bound if isinstance(bound, tuple) else ((), bound)  # jax 0.9, later
    results = step.primitive.bind(*functions, *operands, **params)
    return results if step.primitive.multiple_results else [results]


class _ByIdentity:
    """Makes an unhashable object usable as part of a cache key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


_ARRAYS = (Array, np.ndarray, np.number, np.bool_, float, complex, jax.ShapeDtypeStruct)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    """Any pytree in a form that `jit` accepts: numbers are leaves, and the rest is structure."""

    numbers: list[Any]
    structure: Any = static_field()
    others: tuple[Any, ...] = static_field()

    def join(self) -> Any:
        numbers = iter(self.numbers)
        leaves = (next(numbers) if other is None else other for other in self.others)
        unwrapped = [leaf.value if isinstance(leaf, _ByIdentity) else leaf for leaf in leaves]
        return jax.tree.unflatten(self.structure, unwrapped)


def split(tree: Any, *, trace_integers: bool = False) -> Split:
    """Separate numbers from the rest. Integers inside a module are often sizes, so they stay."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = (*_ARRAYS, int) if trace_integers else _ARRAYS
    numbers: list[Any] = []
    others: list[Any] = []
    for leaf in leaves:
        if isinstance(leaf, kinds):
            numbers.append(leaf)
            others.append(None)
        else:
            others.append(_hashable(leaf))
    return Split(numbers, structure, tuple(others))


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value
