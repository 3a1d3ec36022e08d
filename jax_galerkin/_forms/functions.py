"""Tracing the user's functions once each, with errors that say what to change."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.guards import guarded
from .._backend.lags import with_exact_lag
from .._backend.tracing import close_over
from .._equation.status import Status
from .kernels import Convolution, Sum, WeaklySingular, Window
from .signatures import FROM_NUMPY, call_with_args, check_signature


class Datum(NamedTuple):
    """One function or constant of a problem, or one term of a kernel, which takes (t, s, lag)."""

    name: str
    evaluate: Callable[..., Array]
    shape: tuple[int, ...]
    constant: bool = False
    alpha: Array | None = None
    start: Array | None = None
    end: Array | None = None

    def then(self, function: Callable[[Array], Array], shape: tuple[int, ...]) -> "Datum":
        return self._replace(evaluate=lambda *x: function(self.evaluate(*x)), shape=shape)


class Reader:
    """Traces a problem's functions with its `args`, in one type, and notes the types they give."""

    def __init__(self, args: Any, dtype: np.dtype) -> None:
        self.args = () if args is None else (args,)
        self.dtype, self.real = dtype, np.finfo(dtype).dtype
        self.time = jax.ShapeDtypeStruct((), self.real)
        self.types: list[Any] = []
        self.invalid = jnp.int32(0)

    def require(self, sound: Array, status: Status) -> None:
        """A parameter may be traced, so one that is out of range becomes a status."""
        self.invalid = jnp.where(jnp.all(sound), self.invalid, np.int32(status))

    def function(self, name: str, value: Any, **arguments: tuple[int, ...] | None) -> Datum:
        """Each keyword names an argument, and gives its shape, or None for a time."""
        if not callable(value):
            constant = self._as_array(name, value)
            return Datum(name, lambda *_: constant, constant.shape, True)
        check_signature(name, value, tuple(arguments), self.args)
        examples = [
            self.time if shape is None else jax.ShapeDtypeStruct(shape, self.dtype)
            for shape in arguments.values()
        ]

        def call(*values: Array) -> Array:
            return self._as_array(name, call_with_args(value, values, self.args))

        closure, result = _explained(name, arguments, lambda: close_over(guarded(call), *examples))
        return Datum(name, closure, result.shape)

    def real_value(self, name: str, value: Any, most_axes: int = 0) -> Array:
        """An exponent, a lag or an order, which may be a function of `args`."""
        result = self.function(name, value).evaluate()
        if result.ndim > most_axes or jnp.iscomplexobj(result):
            wanted = "one real number" + ", or one for each component" * most_axes
            raise ValueError(
                f"`{name}` must be {wanted}, but it has shape {result.shape} and "
                f"type {result.dtype}."
            )
        return jax.lax.convert_element_type(result, self.real)

    def kernel(self, name: str, value: Any) -> list[Datum]:
        """The terms of a kernel."""
        if isinstance(value, Sum):
            return self.kernel(name, value.left) + self.kernel(name, value.right)
        if isinstance(value, Window):
            return self._windowed(self.kernel(name, value.k), value)
        if isinstance(value, WeaklySingular):
            alpha = self.real_value("alpha", value.alpha)
            self.require((alpha >= 0) & (alpha < 1), Status.BAD_ALPHA)
            return [term._replace(alpha=alpha[None, None]) for term in self.kernel(name, value.k)]
        if isinstance(value, Convolution):
            g = self.function(name, value.g, lag=None)
            return [g._replace(evaluate=lambda t, s, lag: g.evaluate(lag))]
        k = self.function(name, value, t=None, s=None)
        return [k if k.constant else k._replace(evaluate=with_exact_lag(k.evaluate, self.time))]

    def _windowed(self, terms: list[Datum], window: Window) -> list[Datum]:
        start = None if window.start is None else self.real_value("start", window.start)
        end = None if window.end is None else self.real_value("end", window.end)
        low = jnp.zeros((), self.real) if start is None else start
        self.require((low >= 0) & (low < (np.inf if end is None else end)), Status.BAD_WINDOW)

        def tighter(outer: Array | None, inner: Array | None, choose: Any) -> Array | None:
            return inner if outer is None else outer if inner is None else choose(outer, inner)

        return [
            x._replace(
                start=tighter(start, x.start, jnp.maximum), end=tighter(end, x.end, jnp.minimum)
            )
            for x in terms
        ]

    def _as_array(self, name: str, value: Any) -> Array:
        """Python numbers in nested lists do not ask for float64."""
        try:
            if value is None:
                raise TypeError("None is not a number")
            value = jax.tree.map(as_array_if_series, value)
            dtype, weak = jax.dtypes.result_type(
                *jax.tree.leaves(value), return_weak_type_flag=True
            )
            self.types.append(dtype.type(0).item() if weak else dtype)
            return jnp.asarray(value)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            raise
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` must give a number, an array or nested lists of equal length, but it "
                f"gave a {type(value).__name__} that has no such shape ({error})."
            ) from error


def as_array_if_series(value: Any) -> Any:
    """A pandas Series or Index of numbers as an array, and anything else as it is."""
    if not (hasattr(value, "to_numpy") and getattr(value, "ndim", None) == 1):
        return value
    array = np.asarray(value)
    return array if array.dtype.kind in "biufc" else value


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
        raise
