"""Pickling a result, and using one whose precision JAX is not set to."""

import contextlib
import copyreg
import functools
import weakref
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.tracing import is_traced

Method = TypeVar("Method", bound=Callable[..., Any])


class Stored:
    """A dataclass whose pickle holds NumPy arrays, and opens in the precision that it has."""

    def __new__(cls, *fields: Any, **named_fields: Any) -> Self:
        instance = super().__new__(cls)
        if not (fields or named_fields):
            # A pickle of formats 1 to 3 is being opened. Its arrays are JAX's, and are read between
            # this call and `__setstate__`, so float64 must be on until then.
            loading = contextlib.ExitStack()
            loading.enter_context(jax.enable_x64(True))
            vars(instance)["_loaded"] = weakref.finalize(instance, loading.close)
        return instance

    def __reduce__(self) -> tuple[Any, ...]:
        state = {name: _for_pickle(value) for name, value in vars(self).items()}
        return copyreg._reconstructor, (type(self), object, None), state  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).pop("_loaded", lambda: None)()
        vars(self).update({name: _from_pickle(value) for name, value in state.items()})


def _for_pickle(value: Any) -> Any:
    if isinstance(value, frozenset):
        return frozenset(list(value))
    return np.asarray(value) if isinstance(value, jax.Array) and not is_traced(value) else value


def _from_pickle(value: Any) -> Any:
    if not isinstance(value, jax.Array | np.ndarray):
        return value
    return np.asarray(value) if _is_too_wide(value) else jnp.asarray(value)


def _is_too_wide(x: Any) -> bool:
    return hasattr(x, "dtype") and jax.dtypes.canonicalize_dtype(x.dtype) != x.dtype


def in_own_precision(method: Method) -> Method:
    """Computes in float64 for a result that holds it, even if JAX does not.

    The values then come back in NumPy, since JAX would cut them short at their next use.
    """

    @functools.wraps(method)
    def wrapped(self: Any, *arguments: Any, **options: Any) -> Any:
        if jax.enable_x64.value or not _is_too_wide(self._times):
            return method(self, *arguments, **options)
        with jax.enable_x64(True):
            values = method(self, *arguments, **options)
        if is_traced(values):
            return values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
        return np.asarray(values)

    return wrapped  # type: ignore[return-value]
