"""Wrappers that declare the structure of a kernel."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.tracing import is_traced
from .signatures import call_with_args


class Structured:
    """A kernel whose structure is declared. It is a pytree of its fields, and can be added."""

    __array_ufunc__ = None  # so that `array + kernel` comes here

    def __add__(self, other: Any) -> Any:
        # Python's `sum` starts from zero.
        return self if type(other) is int and other == 0 else Sum(self, other)

    def __radd__(self, other: Any) -> Any:
        return self if type(other) is int and other == 0 else Sum(other, self)

    def tree_flatten(self) -> tuple[tuple, None]:
        return tuple(getattr(self, field.name) for field in dataclasses.fields(self)), None  # type: ignore[arg-type]

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> Self:
        """JAX unflattens with placeholders for leaves, so this must skip the checks."""
        instance = object.__new__(cls)
        names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
        instance.__dict__.update(zip(names, children, strict=True))
        return instance


def _evaluate(function: Any, times: tuple, args: tuple) -> Any:
    return jnp.asarray(call_with_args(function, times, args) if callable(function) else function)


def _is_known(value: Any) -> bool:
    return not (callable(value) or is_traced(value))


def _is_number(value: Any) -> bool:
    array = np.asarray(value)
    return array.ndim == 0 and array.dtype.kind in "fiu"


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Convolution(Structured):
    """The kernel k(t, s) = g(t - s).

    `g` takes the lag, and `args` after it if there are any. The lag is formed without subtracting
    large times, so g may vary on scales far below the rounding of t.
    """

    g: Any

    def __post_init__(self) -> None:
        if isinstance(self.g, Structured):
            raise TypeError(
                f"Convolution takes a function of the lag, but `g` is a {type(self.g).__name__}. "
                "Put Convolution innermost, as in WeaklySingular(Convolution(g), alpha)."
            )

    def __call__(self, t: Any, s: Any, *args: Any) -> Any:
        return _evaluate(self.g, (t - s,), args)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class WeaklySingular(Structured):
    """The kernel (t - s)^(-alpha) k(t, s), with 0 < alpha < 1.

    `k` is a function, a constant or a bounded kernel such as a `Convolution`. `alpha` may be traced
    and differentiated, and may be a function of `args`.
    """

    k: Any
    alpha: Any

    def __post_init__(self) -> None:
        if _has_singular_part(self.k):
            raise TypeError("`k` is already WeaklySingular. Wrap it once, and add the exponents.")
        if _is_known(self.alpha) and not (_is_number(self.alpha) and 0 < self.alpha < 1):
            raise ValueError(
                f"`alpha` must be one number with 0 < alpha < 1, but it is {self.alpha!r}. From 1 "
                "on, (t - s)^(-alpha) has no integral. A bounded kernel needs no wrapper."
            )

    def __call__(self, t: Any, s: Any, *args: Any) -> Any:
        return (t - s) ** -_evaluate(self.alpha, (), args) * _evaluate(self.k, (t, s), args)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Window(Structured):
    """The kernel k where start <= t - s <= end, and zero elsewhere: a finite memory, or a delay.

    `k` is any kernel. `end=None` leaves the window open. The ends may be traced and differentiated,
    and may be functions of `args`.
    """

    k: Any
    start: Any = 0
    end: Any = None

    def __post_init__(self) -> None:
        start, end = self.start, np.inf if self.end is None else self.end
        for name, value in (("start", start), ("end", end)):
            if _is_known(value) and not (_is_number(value) and value >= 0):
                raise ValueError(
                    f"`{name}` of a Window must be one number, zero or more, but it is {value!r}. "
                    "It is a lag, t - s, so the last unit of time is start=0, end=1."
                )
        lowest, highest = (x if _is_known(x) else y for x, y in ((start, 0), (end, np.inf)))
        if not lowest < highest:
            raise ValueError(
                f"The Window from `start` = {start} to `end` = {end} is empty. Give start < end. "
                "For a finite memory, name the argument: Window(k, end=1)."
            )

    def __call__(self, t: Any, s: Any, *args: Any) -> Any:
        inside = t - s >= _evaluate(self.start, (), args)
        if self.end is not None:
            inside &= t - s <= _evaluate(self.end, (), args)
        return jnp.where(inside, _evaluate(self.k, (t, s), args), 0)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Sum(Structured):
    """What `+` makes of two kernels. Each keeps its own structure."""

    left: Any
    right: Any

    def __call__(self, t: Any, s: Any, *args: Any) -> Any:
        return _evaluate(self.left, (t, s), args) + _evaluate(self.right, (t, s), args)


def _has_singular_part(kernel: Any) -> bool:
    if isinstance(kernel, Sum):
        return _has_singular_part(kernel.left) or _has_singular_part(kernel.right)
    if isinstance(kernel, Window):
        return _has_singular_part(kernel.k)
    return isinstance(kernel, WeaklySingular)
