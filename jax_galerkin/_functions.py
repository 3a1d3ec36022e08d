"""Tracing the user's functions once each, with errors that say what to change."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._backend.lags import with_exact_lag
from ._backend.tracing import close_over
from ._kernels import Convolution, WeaklySingular


class Datum(NamedTuple):
    """One function or constant of a problem. Kernels are called with (t, s, lag)."""

    name: str
    evaluate: Callable[..., Array]
    shape: tuple[int, ...]
    example: Any  # stands for its type in promotion
    constant: bool
    convolution: bool
    lagged: bool = False
    alpha: Array | None = None


def trace_datum(name: str, value: Any, args: tuple, real: np.dtype) -> Datum:
    """`args` holds the user's `args`, or nothing."""
    if isinstance(value, WeaklySingular):
        alpha = _trace("alpha", value.alpha, (), args, real)
        if alpha.shape:
            raise ValueError(f"`alpha` must be one number, but it has shape {alpha.shape}.")
        return trace_datum(name, value.k, args, real)._replace(alpha=alpha.evaluate())
    if isinstance(value, Convolution):
        g = _trace(name, value.g, ("lag",), args, real)
        return g._replace(
            evaluate=lambda t, s, lag: g.evaluate(lag), convolution=True, lagged=not g.constant
        )
    if name.startswith("k"):
        k = _trace(name, value, ("t", "s"), args, real)
        evaluate, lagged, convolution = with_exact_lag(k.evaluate, jax.ShapeDtypeStruct((), real))
        return k._replace(evaluate=evaluate, convolution=convolution, lagged=lagged)
    return _trace(name, value, () if name == "y0" else ("t",), args, real)


def _trace(name: str, value: Any, times: tuple[str, ...], args: tuple, real: np.dtype) -> Datum:
    if not callable(value):
        constant, example = _as_array(name, value)
        return Datum(name, lambda *_: constant, constant.shape, example, True, True)

    _check_signature(name, value, times, args)
    examples = []

    def call(*moments: Array) -> Array:
        result, example = _as_array(name, value(*moments, *args))
        examples.append(example)
        return result

    try:
        closure, result = close_over(call, *[jax.ShapeDtypeStruct((), real)] * len(times))
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` uses a Python `if`, `min`, `max`, `and` or `or` on a value that JAX traces. "
            "Use jnp.where(condition, a, b), jnp.minimum or jnp.maximum, and list the times at "
            "which it switches in `breakpoints`."
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` passes a value that JAX traces to NumPy or SciPy. Write it with jax.numpy "
            "(jnp.exp for np.exp), so that it can be compiled and differentiated."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"`{name}` turns a value that JAX traces into a Python number, as `math`, float() and "
            "int() do. Write it with jax.numpy (jnp.exp for math.exp)."
        ) from error
    return Datum(name, closure, result.shape, examples[0], False, False)


def _as_array(name: str, value: Any) -> tuple[Array, Any]:
    """The value, and its type. Python numbers in nested lists do not ask for float64."""
    try:
        if value is None:
            raise TypeError("None is not a number")
        leaves = jax.tree.leaves(value)
        dtype, weak = jax.dtypes.result_type(*leaves, return_weak_type_flag=True)
        return jnp.asarray(value), dtype.type(0).item() if weak else dtype
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        raise
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must give a number, an array or nested lists of equal length, but it gave "
            f"a {type(value).__name__} that has no such shape ({error})."
        ) from error


def _check_signature(name: str, function: Any, times: tuple[str, ...], args: tuple) -> None:
    if isinstance(function, np.ufunc):
        raise TypeError(f"`{name}` is NumPy's {function.__name__}. Use the one in jax.numpy.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*times, *args)
    except TypeError as error:
        call = f"{name}({', '.join([*times, *['args'] * len(args)])})"
        remedy = (
            "When `args` is given, every function takes it as its last argument."
            if args
            else "Give it those arguments, or pass `args` to the solve if it takes parameters."
        )
        names = ", ".join(signature.parameters)
        raise TypeError(
            f"`{name}` is called as {call}, but its signature is ({names}). {remedy}"
        ) from error
