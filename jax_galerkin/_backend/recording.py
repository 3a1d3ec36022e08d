"""A function as the operations that it performs, with its numbers set apart as inputs.

Python cannot tell whether a function still computes what it did: it may read any variable or
object. Tracing it again can. Two recordings are equal if they perform the same operations, so
equal recordings can share a compiled program, whatever their numbers are.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from .fingerprints import Fingerprint, operations, variables_of_callbacks
from .jaxprs import opened, rebind
from .tracing import Closure


def record(function: Callable[..., Array], *examples: Any) -> tuple[Closure, tuple[int, ...]]:
    """The recording of a function that returns one array, and the shape of that array."""

    def trace() -> Any:
        # JAX keeps the trace of a function that it has seen, so it is given a new one.
        return jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)

    traced = trace()
    # A callback reads its variables when it runs. Those that a second trace shares outlive the
    # trace, and may change, so a program that reads them cannot serve a callback that reads others.
    variables = variables_of_callbacks(traced.eqns)
    lasting = variables and variables & variables_of_callbacks(trace().eqns)
    program = _Program(opened(traced), lasting)
    arrays: list[Any] = [x if isinstance(x, Array) else np.asarray(x) for x in traced.consts]
    scalars: list[Any] = [
        np.array([x.val for x in group], dtype) for dtype, group in program.literals.items()
    ]
    return Closure([*arrays, *scalars], program), traced.out_avals[0].shape


def example_of(value: Any, axes_dropped: int = 0) -> jax.ShapeDtypeStruct:
    """The type of a number or an array, apart from the devices that it lies on."""
    kind = jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape[axes_dropped:], kind.dtype, weak_type=kind.weak_type)


class _Program:
    """It takes the arrays that were captured, then a vector of scalars for each of their types."""

    def __init__(self, jaxpr: Any, variables: frozenset[Any]) -> None:
        # The jaxpr itself is not kept, because it may hold the caller's tracers. Its parts keep
        # their names, so that what reads a jaxpr can read this.
        self.constvars, self.invars = list(jaxpr.constvars), list(jaxpr.invars)
        self.eqns, self.outvars = list(jaxpr.eqns), list(jaxpr.outvars)
        operands: list[Any] = [*(x for step in self.eqns for x in step.invars), *self.outvars]
        self.literals: dict[np.dtype, list[Any]] = {}
        distinct: dict[int, Any] = {id(x): x for x in operands if isinstance(x, Literal)}
        for x in distinct.values():
            self.literals.setdefault(x.aval.dtype, []).append(x)
        inputs = [*self.constvars, *self._scalars(), *self.invars]
        steps = operations(inputs, self.eqns, self.outvars)
        self.fingerprint = Fingerprint((len(self.constvars), len(self.invars), steps, variables))

    def _scalars(self) -> list[Any]:
        return [x for group in self.literals.values() for x in group]

    def __call__(self, captured: list[Array], *arguments: Any) -> Array:
        arrays, vectors = captured[: len(self.constvars)], captured[len(self.constvars) :]
        scalars = [
            lax.index_in_dim(jnp.asarray(vector), i, keepdims=False)
            for vector in vectors
            for i in range(len(vector))
        ]
        inputs = [*self.constvars, *self._scalars(), *self.invars]
        values = [*arrays, *scalars, *jax.tree.leaves(arguments)]
        known = {id(x): _as_type(value, x.aval) for x, value in zip(inputs, values, strict=True)}
        for step in self.eqns:
            results = rebind(step, *(known[id(x)] for x in step.invars))
            known.update(zip(map(id, step.outvars), results, strict=True))
        return jnp.asarray(known[id(self.outvars[0])])

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.fingerprint == other.fingerprint


def _as_type(value: Any, kind: Any) -> Array:
    """A Python number must stay weakly typed, or it would turn float32 into float64."""
    given = jax.typeof(value)
    if (given.dtype, given.weak_type) == (kind.dtype, kind.weak_type):
        return value
    return lax.convert_element_type_p.bind(
        value, new_dtype=kind.dtype, weak_type=kind.weak_type, sharding=None
    )
