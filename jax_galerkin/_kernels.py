"""Wrappers that declare the structure of a kernel."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._backend.tracing import is_traced


def _rebuild(cls: type, **fields: Any) -> Any:
    """JAX unflattens with placeholders for leaves, so this must skip the checks."""
    instance: Any = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


def _evaluate(function: Any, *arguments: Any) -> Any:
    return jnp.asarray(function(*arguments) if callable(function) else function)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Convolution:
    """The kernel k(t, s) = g(t - s).

    `g` takes the lag, and `args` after it if there are any. The lag is formed without subtracting
    large times, so g may vary on scales far below the rounding of t. On equal elements the history
    is summed by FFT.
    """

    g: Any

    def __post_init__(self) -> None:
        if isinstance(self.g, Convolution | WeaklySingular):
            raise TypeError(
                f"Convolution takes a function of the lag, but `g` is a {type(self.g).__name__}. "
                "For a singular convolution, write WeaklySingular(Convolution(g), alpha)."
            )

    def __call__(self, t: Any, s: Any, *args: Any) -> Any:
        return _evaluate(self.g, t - s, *args)

    def tree_flatten(self) -> tuple[tuple, None]:
        return (self.g,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> "Convolution":
        return _rebuild(cls, g=children[0])


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class WeaklySingular:
    """The kernel (t - s)^(-alpha) k(t, s), with 0 < alpha < 1.

    `k` is a function, a constant or a `Convolution`. `alpha` may be traced and differentiated,
    and may be a function of `args`.
    """

    k: Any
    alpha: Any

    def __post_init__(self) -> None:
        if isinstance(self.k, WeaklySingular):
            raise TypeError("`k` is already WeaklySingular. Wrap it once, and add the exponents.")
        if callable(self.alpha) or is_traced(self.alpha):
            return
        alpha = np.asarray(self.alpha)
        if alpha.ndim or alpha.dtype.kind not in "fiu" or not 0 < alpha < 1:
            raise ValueError(
                f"`alpha` must be one number with 0 < alpha < 1, but it is {self.alpha!r}. From 1 "
                "on, (t - s)^(-alpha) has no integral. A bounded kernel needs no wrapper."
            )

    def __call__(self, t: Any, s: Any, *args: Any) -> Any:
        return (t - s) ** -_evaluate(self.alpha, *args) * _evaluate(self.k, t, s, *args)

    def tree_flatten(self) -> tuple[tuple, None]:
        return (self.k, self.alpha), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> "WeaklySingular":
        return _rebuild(cls, k=children[0], alpha=children[1])
