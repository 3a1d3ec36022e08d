"""What a recording does with integers, where JAX and Python disagree.

JAX's integers wrap around, a negative power of one is zero, and an index past the end is clamped.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import Literal

from .._backend.jaxprs import interpret, primitives_in

# An integer power of a traced exponent is a chain of products and shifts.
_POWERS = frozenset({"integer_pow", "square", "reduce_prod", "cumprod", "shift_right_logical"})
_GROWING = _POWERS | {"add", "mul", "reduce_sum", "cumsum", "dot_general", "shift_left"}
_LOOK_UPS = frozenset({"dynamic_slice", "gather"})
# A float that reaches one of these may act otherwise than the same number as an integer.
_FOREIGN = frozenset({"pure_callback", "io_callback", "debug_callback", "ffi_call", "pallas_call"})
_REMEMBERED = 64  # recordings, since every call records its functions again


class Arithmetic(NamedTuple):
    """Each holds places among the arguments of a recording."""

    sources: frozenset[int] = frozenset()
    may_wrap: frozenset[int] = frozenset()  # those that went through arithmetic on integers
    in_powers: frozenset[int] = frozenset()  # those of them that went through a power


def _joined(parts: list[Arithmetic]) -> Arithmetic:
    return Arithmetic(*(frozenset().union(*each) for each in zip(*parts, strict=True)))


def _is_integer(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.integer)


@functools.lru_cache(_REMEMBERED)
def integer_arithmetic(recording: Any) -> Arithmetic:
    """The arithmetic on integer arguments whose result counts as a number, and not as an index."""
    found = []

    def apply(step: Any, operands: list[Arithmetic]) -> list[Arithmetic]:
        name, names = step.primitive.name, set(primitives_in(step))
        total = _joined(operands[:1] if name in _LOOK_UPS else operands)
        results = [x.aval for x in step.outvars]
        on_integers = any(map(_is_integer, results))
        unsigned = any(jnp.issubdtype(x.dtype, jnp.unsignedinteger) for x in results)
        # A loop or a branch may do its arithmetic inside, whatever it returns.
        if (names & _GROWING and (on_integers or len(names) > 1)) or (
            unsigned and name in ("sub", "neg")
        ):
            total = total._replace(may_wrap=total.sources)
        if on_integers and name in _POWERS:
            total = total._replace(in_powers=total.sources)
        inexact = [jnp.issubdtype(x.dtype, jnp.inexact) for x in results]
        found.extend([total] * any(inexact))
        return [Arithmetic() if x else total for x in inexact]

    arguments = [
        Arithmetic(frozenset([place] * _is_integer(x.aval)))
        for place, x in enumerate(recording.invars)
    ]
    captured = [Arithmetic()] * len(recording.constvars)
    results = interpret(recording, captured + arguments, apply, lambda _: Arithmetic())
    return _joined(found + results)


@functools.lru_cache(_REMEMBERED)
def sensitive_to_type(recording: Any) -> frozenset[int]:
    """The arguments that reach foreign code, or an exponent. Only an integer's has a slope at 0."""
    found: set[int] = set()

    def apply(step: Any, operands: list[frozenset[int]]) -> list[frozenset[int]]:
        sources, names = frozenset().union(*operands), set(primitives_in(step))
        if step.primitive.name == "pow":
            found.update(operands[1])
        elif "pow" in names or names & _FOREIGN:
            found.update(sources)
        return [sources] * len(step.outvars)

    nothing: frozenset[int] = frozenset()
    arguments = [frozenset([place]) for place in range(len(recording.invars))]
    interpret(recording, [nothing] * len(recording.constvars) + arguments, apply, lambda _: nothing)
    return frozenset(found)


def index_out_of_range(recording: Any) -> tuple[int, int] | None:
    """A fixed index that lies outside one of the arguments, and the length of that axis."""
    sign_tests: dict[int, Any] = {}
    indices: dict[int, Any] = {}
    # JAX turns an index i into `where(i < 0, i + length, i)`, and only then slices.
    for step in recording.eqns:
        name, operands = step.primitive.name, step.invars
        if name == "lt" and all(isinstance(x, Literal) for x in operands):
            sign_tests[id(step.outvars[0])] = operands[0].val
        elif name == "select_n" and id(operands[0]) in sign_tests:
            indices[id(step.outvars[0])] = sign_tests[id(operands[0])]
        elif name == "dynamic_slice" and operands[0] in recording.invars:
            for index, length in zip(operands[1:], operands[0].aval.shape, strict=True):
                if not -length <= (value := indices.get(id(index), 0)) < length:
                    return int(value), length
    return None
