"""Keys that are equal for two jaxprs only if they compute the same thing.

A key may differ for jaxprs that are alike. That costs a compilation, and never a wrong answer.
"""

import dataclasses
import functools
import types
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .jaxprs import is_jaxpr, opened, rebind, steps_in
from .tracing import ByIdentity, hashable, substitute

_WITH_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_WRAPPER_DEPTH = 8  # functions inside functions; what lies deeper is compared by identity


class Fingerprint:
    """A nested tuple whose hash is computed once."""

    __slots__ = ("_hash", "_parts")

    def __init__(self, parts: tuple) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._parts == other._parts


def operations(
    inputs: Sequence[Any], steps: Sequence[Any], results: Sequence[Any], rules: bool = True
) -> tuple:
    """The key of these steps. A literal counts by its value, unless it is among the `inputs`.

    With `rules`, custom derivative rules count too. Those inside a rule do not, since a rule may
    call its own function without end.
    """
    variables = [*inputs, *(x for step in steps for x in step.outvars)]
    places = {id(x): place for place, x in enumerate(variables)}

    def named(operands: Sequence[Any]) -> tuple:
        return tuple(places[id(x)] if id(x) in places else _array(x.val) for x in operands)

    return (
        tuple(x.aval for x in inputs),
        tuple((x.primitive, named(x.invars), _parameters(x, rules)) for x in steps),
        named(results),
    )


def _parameters(step: Any, rules: bool) -> tuple:
    if step.primitive.name in _WITH_RULES:
        return _nested(step.params["call_jaxpr"], rules=False), _rule(step) if rules else None
    return tuple((name, _value(value, rules)) for name, value in step.params.items())


def _rule(step: Any) -> Any:
    """JAX keeps a derivative rule as a Python function, so only tracing shows what it does."""
    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in step.invars]
    explicit = range(step.params["num_consts"], len(shapes))
    argnums = [i for i in explicit if jnp.issubdtype(shapes[i].dtype, jnp.inexact)]

    def derivative(*operands: Any) -> Any:
        def call(*values: Any) -> Any:
            return rebind(step, *substitute(operands, argnums, values))

        point = [operands[i] for i in argnums]
        if step.primitive.name == "custom_jvp_call":
            return jax.jvp(call, point, point)
        results, pullback = jax.vjp(call, *point)
        return pullback(results)

    try:
        return _nested(jax.make_jaxpr(derivative)(*shapes), rules=False)
    except Exception:  # the solve may not need the rule, and will report the error if it does
        return None


# The jaxprs of `jnp`'s own functions come back in every trace.
_known: weakref.WeakKeyDictionary[Any, dict[bool, Fingerprint]] = weakref.WeakKeyDictionary()


def _nested(traced: Any, rules: bool) -> Fingerprint:
    known = _known.setdefault(traced, {})
    if rules not in known:
        jaxpr, constants = opened(traced), getattr(traced, "consts", ())
        steps = operations([*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars, rules)
        known[rules] = Fingerprint((steps, *map(_array, constants)))
    return known[rules]


def _array(value: Any) -> Any:
    try:
        array = np.asarray(value)
    except TypeError:  # a tracer or a random key
        return ByIdentity(value)
    return array.shape, array.dtype, array.tobytes()


def _value(value: Any, rules: bool, depth: int = _WRAPPER_DEPTH) -> Any:
    """The key of a step's parameter.

    Wrappers, as around a callback, are made anew in every trace, so they are compared by their
    parts.
    """
    if is_jaxpr(value):
        return _nested(value, rules)
    if isinstance(value, np.ndarray | np.generic | float | complex):
        return _array(value)
    parts = _parts(value) if depth else None
    if parts is None:
        return hashable(value)
    return type(value), *(_value(part, rules, depth - 1) for part in parts)


def variables_of_callbacks(steps: Sequence[Any]) -> frozenset[ByIdentity]:
    """What the user's callbacks among these steps will read, and could have changed by then."""

    def variables(value: Any, depth: int) -> Iterator[Any]:
        if isinstance(value, types.FunctionType) and not _is_from_jax(value):
            yield from value.__closure__ or ()
        elif dataclasses.is_dataclass(value) and not _is_from_jax(value):
            yield value
        for part in (_parts(value) if depth else None) or ():
            yield from variables(part, depth - 1)

    callbacks = [x.params.get("callback") for step in steps for x in steps_in(step)]
    return frozenset(
        ByIdentity(x) for each in filter(None, callbacks) for x in variables(each, _WRAPPER_DEPTH)
    )


def _is_from_jax(value: Any) -> bool:
    """A wrapper takes on the `__module__` of what it wraps, but not its globals."""
    names = getattr(value, "__globals__", {"__name__": type(value).__module__})
    return str(names.get("__name__")).startswith("jax.")


def _held(value: Any) -> Any:
    """A callback reads a list or an array as it runs, so an equal one cannot stand in for it."""
    return value if callable(value) else hashable(value)


def _parts(value: Any) -> Sequence[Any] | None:
    """All that a container or a wrapper is made of, or None for anything else."""
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, functools.partial):
        return value.func, *map(_held, (*value.args, *value.keywords.values())), *value.keywords
    if type(value).__module__.startswith("jax.") and hasattr(value, "in_avals"):
        return list(vars(value).items())  # a primitive that holds its own parameters
    if isinstance(value, types.FunctionType):
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # a variable that is not assigned yet
            return None
        held = [*cells, *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        keys = held if _is_from_jax(value) else map(_held, held)
        return value.__code__, id(value.__globals__), *keys
    if callable(value) and dataclasses.is_dataclass(type(value)):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return None
