"""Tracing the user's functions, with errors that say what to change.

This runs on every call, so the equation that is solved is the one that the functions describe now.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.recording import example_of, record
from .._backend.tracing import Closure, Split, split
from .._trace.integers import index_out_of_range, integer_arithmetic
from .blocks import length_of, memory_shape
from .delay import check_shape_of_delays, shape_of_state
from .functions import Recorded, as_array, type_of
from .kernels import Convolution, Structured, Sum
from .signatures import FROM_NUMPY, call_with_args, check_signature

_OF_ARGS = ("y0", "dy0", "guess", "order", "delays")  # functions of `args` alone
_OF_Y = {"nonlinearity": "s", "local": "t", "rate": "t", "constraint": "t"}  # with their times
_SHAPED_LIKE_Y = ("y0", "guess", "rhs")  # the first of these that a problem has gives y its shape


def record_data(
    data: Split, interval: tuple[Any, ...], args: Split
) -> tuple[dict[str, Any], np.dtype]:
    """A problem's data with a recording for each function, and the type of its solution.

    `args` has the types of one member's numbers in place of the numbers.
    """
    dtype, parts = _real_type([*data.numbers, *interval], args), data.join()
    while True:
        recorder = Recorder(args, dtype)
        recorded = recorder.data(parts)
        widest = np.dtype(jnp.result_type(dtype, *recorder.types))
        # Only a function of y must be traced again because its values are complex.
        if widest == dtype or (_OF_Y.keys().isdisjoint(parts) and np.finfo(widest).dtype == dtype):
            return recorded, widest
        dtype = widest


class Recorder:
    """Traces functions with a problem's `args`, in one type, and notes the types that they give."""

    def __init__(self, args: Split, dtype: np.dtype) -> None:
        self.args, self.dtype = args, dtype
        self.types: list[Any] = []

    def data(self, parts: dict[str, Any]) -> dict[str, Any]:
        recorded: dict[str, Any] = {}
        # Functions of y come last, and `rate` after g, because the others give them their shapes.
        for name in sorted(parts, key=lambda name: (name in _OF_Y, name == "rate")):
            if name.startswith("k"):
                recorded[name] = self.kernel(name, parts[name])
            else:
                recorded[name] = self.function(name, parts[name], **_arguments(name, recorded))
        return recorded

    def kernel(self, name: str, value: Any) -> Any:
        if not isinstance(value, Structured):
            return self.function(name, value, t=None, s=None)

        def part(field: str) -> Any:
            if isinstance(value, Convolution):
                return self.function(name, value.g, lag=None)
            if field in ("alpha", "start", "end"):
                return self.function(field, getattr(value, field))
            return self.kernel(name, getattr(value, field))

        fields = dataclasses.fields(value)  # type: ignore[arg-type]
        return value.tree_unflatten(None, tuple(part(field.name) for field in fields))

    def function(self, name: str, value: Any, **arguments: tuple[int, ...] | None) -> Any:
        """Each keyword names an argument, and gives its shape, or None for a time."""
        if not callable(value):
            self.types += [] if value is None else [type_of(name, value)]
            return value
        args, callable_parts = self.args, split(value)
        has_args = args.structure != jax.tree.structure(None)
        check_signature(name, value, tuple(arguments), has_args)
        time = jax.ShapeDtypeStruct((), np.finfo(self.dtype).dtype)
        examples = [
            time if shape is None else jax.ShapeDtypeStruct(shape, self.dtype)
            for shape in arguments.values()
        ]

        def call(
            as_floats: Collection[int], own: list[Array], numbers: list[Array], *values: Array
        ) -> Array:
            both = [
                x.astype(time.dtype) if i in as_floats else x for i, x in enumerate(own + numbers)
            ]
            given = (args.with_numbers(both[len(own) :]).join(),) * has_args
            function = callable_parts.with_numbers(both[: len(own)]).join()
            result = call_with_args(function, values, given)
            self.types.append(type_of(name, result))
            return as_array(name, result)

        def trace(as_floats: Collection[int]) -> tuple[Closure, tuple[int, ...]]:
            inputs = [example_of(x) for x in callable_parts.numbers], args.numbers, *examples
            return record(functools.partial(call, as_floats), *inputs)

        closure, shape = _explained(name, arguments, lambda: _as_in_python(name, trace))
        return Recorded(closure, callable_parts.numbers, shape)


def _as_in_python(
    name: str, trace: Callable[[Collection[int]], tuple[Closure, tuple[int, ...]]]
) -> tuple[Closure, tuple[int, ...]]:
    """A recording in which integers mean what they do in Python.

    `trace` takes the places of the arguments to turn into floats, whose arithmetic cannot wrap.
    """
    recording, as_floats = trace(()), set[int]()
    if outside := index_out_of_range(recording[0].function):
        raise IndexError(
            "`{}` reads entry {} of an array with {} entries. JAX would take the nearest entry "
            "instead. Correct the index, or the array.".format(name, *outside)
        )
    arithmetic = integer_arithmetic(recording[0].function)
    if not arithmetic.may_wrap:
        return recording
    with contextlib.suppress(TypeError, ValueError, IndexError):
        return trace(arithmetic.may_wrap)
    # Some of them also serve as indices, and must stay integers.
    for place in sorted(arithmetic.may_wrap):
        with contextlib.suppress(TypeError, ValueError, IndexError):
            recording = trace({*as_floats, place})
            as_floats.add(place)
    if arithmetic.in_powers - as_floats:
        raise TypeError(
            f"`{name}` uses integers from `args` both as an index and in a power, which JAX would "
            "let wrap around or round to zero. In the power, write 1.0 * k in place of k."
        )
    return recording


def _arguments(name: str, recorded: dict[str, Any]) -> dict[str, tuple[int, ...] | None]:
    if name not in _OF_Y:
        return {} if name in _OF_ARGS else {"t": None}
    start, y = shape_of_y(recorded)
    length_of(start, y)
    if "delays" in recorded:
        check_shape_of_delays(_shape(recorded["delays"]))
        return {"t": None, "y": y, "past": _shape(recorded["delays"]) + y}
    if name != "rate" or "kernel" not in recorded:
        return {_OF_Y[name]: None, "y": y}
    g = y if recorded["nonlinearity"] is None else _shape(recorded["nonlinearity"])
    return {"t": None, "y": y, "m": memory_shape(term_shapes(recorded["kernel"]), g)}


def shape_of_y(recorded: dict[str, Any]) -> tuple[str, tuple[int, ...]]:
    """The name of the datum that has it, and that shape."""
    if "history" in recorded:
        y0 = None if recorded["y0"] is None else _shape(recorded["y0"])
        return "history", shape_of_state(_shape(recorded["history"]), y0)
    name = next(x for x in _SHAPED_LIKE_Y if x in recorded)
    return name, _shape(recorded[name])


def term_shapes(kernel: Any) -> list[tuple[int, ...]]:
    if isinstance(kernel, Sum):
        return term_shapes(kernel.left) + term_shapes(kernel.right)
    if isinstance(kernel, Structured):
        return term_shapes(kernel.tree_flatten()[0][0])
    return [_shape(kernel)]


def _shape(value: Any) -> tuple[int, ...]:
    """The shape of a recording or of a constant."""
    if isinstance(value, list):
        return (len(value), *(_shape(value[0]) if value else ()))
    return np.shape(value)


def _real_type(numbers: list[Any], args: Split) -> np.dtype:
    """The precision of the arrays given, or JAX's default if there are only Python numbers."""
    kinds = [*map(example_of, numbers), *args.numbers]
    strong = [x.dtype for x in kinds if not x.weak_type and jnp.issubdtype(x.dtype, jnp.inexact)]
    real = jnp.finfo(jnp.result_type(1.0, *strong)).dtype
    return np.dtype(jnp.promote_types(real, jnp.float32))


def _explained(name: str, arguments: dict[str, Any], trace: Callable[[], Any]) -> Any:
    try:
        return trace()
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` uses a Python `if`, `min`, `max`, `and` or `or` on a value that JAX traces. "
            "Use jnp.where(condition, a, b), jnp.minimum or jnp.maximum, and list the times at "
            "which it switches in `breakpoints`."
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` passes a value that JAX traces to NumPy or SciPy. {FROM_NUMPY}"
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"`{name}` turns a value that JAX traces into a Python number, as `math`, float() and "
            "int() do. Write it with jax.numpy (jnp.exp for math.exp)."
        ) from error
    except (IndexError, TypeError, ValueError) as error:
        shapes = [
            f"{key} of shape {shape}" for key, shape in arguments.items() if shape is not None
        ]
        if shapes:
            error.add_note(
                f"This came from `{name}`, which was called with {' and '.join(shapes)}."
            )
        if "past" in arguments and "not callable" in str(error):
            error.add_note(
                "`past` is not a function. It holds y(t - delay), with one row for each delay if "
                "`delays` is a list."
            )
        raise
