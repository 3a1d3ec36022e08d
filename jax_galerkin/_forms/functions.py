"""A problem's recorded functions and its constants, as functions of times and y alone."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.guards import guarded
from .._backend.lags import with_exact_lag
from .._backend.tracing import Closure, static_field
from .._equation.status import Status
from .host_values import for_jax
from .kernels import Convolution, Sum, WeaklySingular, Window


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recorded:
    """A user's function, as `recorder` traced it."""

    closure: Closure
    own_numbers: list[Any]  # its leaves, if it is a callable pytree
    shape: tuple[int, ...] = static_field()

    def __call__(self, args: list[Any], *values: Array) -> Array:
        return self.closure(self.own_numbers, args, *values)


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
    """Binds a problem's recorded functions to the numbers in its `args`."""

    def __init__(
        self, args: list[Any], dtype: np.dtype, large: bool = False, ordinary: bool = False
    ) -> None:
        """For a `large` system, a form keeps only the diagonal of its kernel if it can.

        A problem is `ordinary` if all its orders are known to be 1.
        """
        self.args, self.real = args, np.finfo(dtype).dtype
        self.large, self.ordinary = large, ordinary
        self.time = jax.ShapeDtypeStruct((), self.real)
        self.invalid = jnp.int32(0)

    def require(self, sound: Array, status: Status) -> None:
        """A parameter may be traced, so one that is out of range becomes a status."""
        self.invalid = jnp.where(jnp.all(sound), self.invalid, np.int32(status))

    def function(self, name: str, value: Any) -> Datum:
        if isinstance(value, Recorded):
            return Datum(name, guarded(lambda *x: self._inexact(value(self.args, *x))), value.shape)
        constant = self._inexact(as_array(name, value))
        return Datum(name=name, evaluate=lambda *_: constant, shape=constant.shape, constant=True)

    def _inexact(self, x: Array) -> Array:
        """The forms negate and add what they are given, which integers and bools do not survive."""
        return x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(self.real)

    def real_value(self, name: str, value: Any, most_axes: int = 0) -> Array:
        """An exponent, a lag or an order, which may be a function of `args`."""
        result = self.function(name, value).evaluate()
        if result.ndim > most_axes or jnp.iscomplexobj(result):
            several = ", or a list of them" if name == "delays" else ", or one for each component"
            wanted = "one real number" + several * most_axes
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
            g = self.function(name, value.g)
            return [g._replace(evaluate=lambda t, s, lag: g.evaluate(lag))]
        k = self.function(name, value)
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


class NotAnArray(TypeError):
    """A function gave something that is no array of numbers."""


def as_array(name: str, value: Any) -> Array:
    with _numeric(name, value):
        return jnp.asarray(jax.tree.map(for_jax, value))


def type_of(name: str, value: Any) -> Any:
    """A dtype, or a Python number where the value is made of those and so asks for no precision."""
    with _numeric(name, value):
        leaves = map(for_jax, jax.tree.leaves(value))
        dtype, weak = jax.dtypes.result_type(*leaves, return_weak_type_flag=True)
    return dtype.type(0).item() if weak else dtype


@contextlib.contextmanager
def _numeric(name: str, value: Any) -> Iterator[None]:
    try:
        if value is None:
            raise TypeError("None is not a number")
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        raise
    except (TypeError, ValueError) as error:
        raise NotAnArray(
            f"`{name}` must give a number, an array or nested lists of equal length, but it "
            f"gave a {type(value).__name__} that has no such shape ({error})."
        ) from error
