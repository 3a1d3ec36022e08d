"""Whether a complex function has a complex derivative, as far as its jaxpr can tell.

It has none if it takes its argument apart. But JAX itself multiplies by a real number one part at a
time, so parts that are scaled alike and then joined again do not count.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .jaxprs import interpret, primitives_in

_TAKE_APART = frozenset({"abs", "real", "imag", "conj", "sign"})
_LINEAR = frozenset({"mul", "div", "neg", "broadcast_in_dim", "convert_element_type"})


class _Kind(enum.Enum):
    INDEPENDENT = enum.auto()
    HOLOMORPHIC = enum.auto()
    REAL_PART = enum.auto()
    IMAGINARY_PART = enum.auto()
    OTHER = enum.auto()


class _Value(NamedTuple):
    kind: _Kind
    origin: Any  # equal for equal values; for a part, the whole and the steps taken since


def is_holomorphic(function: Callable[..., Any], *examples: Any) -> bool:
    """In its last argument. A doubt counts as no."""
    arguments = [_Value(_Kind.INDEPENDENT, object()) for _ in examples[:-1]]
    arguments.append(_Value(_Kind.HOLOMORPHIC, object()))
    results = interpret(jax.make_jaxpr(function)(*examples), arguments, _apply, _constant)
    return all(x.kind in (_Kind.INDEPENDENT, _Kind.HOLOMORPHIC) for x in results)


def _constant(value: Any) -> _Value:
    plain = isinstance(value, int | float | np.generic | np.ndarray) and not np.ndim(value)
    return _Value(_Kind.INDEPENDENT, repr(value) if plain else object())


def _apply(step: Any, operands: list[_Value]) -> list[_Value]:
    name, kinds = step.primitive.name, [x.kind for x in operands]
    dependent = [x for x in operands if x.kind is not _Kind.INDEPENDENT]
    kind = _Kind.OTHER
    if not dependent:
        kind = _Kind.INDEPENDENT
    elif all(x.kind is _Kind.HOLOMORPHIC for x in dependent):
        if name in ("real", "imag"):
            kind = _Kind.REAL_PART if name == "real" else _Kind.IMAGINARY_PART
            return [_Value(kind, operands[0].origin)]
        whole = all(x.aval.dtype.kind != "f" for x in step.outvars)
        kind = _Kind.HOLOMORPHIC if whole and _TAKE_APART.isdisjoint(primitives_in(step)) else kind
    elif name == "complex" and kinds == [_Kind.REAL_PART, _Kind.IMAGINARY_PART]:
        kind = _Kind.HOLOMORPHIC if operands[0].origin == operands[1].origin else kind
    elif len(dependent) == 1:
        (part,), first = dependent, operands[0] is dependent[0]
        others = tuple(x.origin for x in operands if x is not part)
        if name == "add" or (name == "sub" and first):
            return [part]
        if name == "sub":
            return [part._replace(origin=(part.origin, "neg", ()))]
        if name in _LINEAR and (first or name == "mul"):
            return [part._replace(origin=(part.origin, name, others))]
    return [_Value(kind, object()) for _ in step.outvars]
