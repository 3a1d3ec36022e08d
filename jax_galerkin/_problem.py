"""The problem as the user writes it."""

import numbers
from typing import Any

import jax
import numpy as np

from ._backend.tracing import Split, is_traced, split
from ._kernels import Convolution, WeaklySingular

HIGHEST_INDEX = 3


@jax.tree_util.register_pytree_node_class
class IAE:
    """The equation A(t) y(t) + ∫ k(t, s) y(s) ds = f(t), with the integral from t0 to t.

    Args:
        A: `A(t)`, of shape (r, r) and constant rank. It may be singular.
        kernel: `kernel(t, s)`, of shape (r, r), or a `Convolution` or `WeaklySingular`.
        rhs: `rhs(t)`, of shape (r,).
        interval: `(t0, t1)`.
        index: How many differentiations the solver may use, from 0 to 3.

    Functions take scalar times, and `args` after them if the solve is given any. For one equation
    they may return scalars. A constant may stand for any function. A problem is a pytree whose
    leaves are its interval, its constants and the arrays inside its callable pytrees.
    """

    __slots__ = ("_data", "_form", "index", "interval")

    def __init__(self, *, A: Any, kernel: Any, rhs: Any, interval: Any, index: int = 1) -> None:
        self._define("general", interval, index, A=A, kernel=kernel, rhs=rhs)

    @classmethod
    def semi_explicit(
        cls,
        *,
        k11: Any,
        k12: Any,
        k21: Any,
        k22: Any,
        f1: Any,
        f2: Any,
        interval: Any,
        index: int = 1,
    ) -> "IAE":
        """x = f1 + ∫ (k11 x + k12 y) and 0 = f2 + ∫ (k21 x + k22 y), in scalars or blocks.

        The solution is x followed by y.
        """
        data = {"k11": k11, "k12": k12, "k21": k21, "k22": k22, "f1": f1, "f2": f2}
        return cls.__new__(cls)._define("semi_explicit", interval, index, **data)

    @classmethod
    def second_kind(cls, *, kernel: Any, rhs: Any, interval: Any) -> "IAE":
        """y = f + ∫ k y."""
        return cls.__new__(cls)._define("second_kind", interval, 0, kernel=kernel, rhs=rhs)

    @classmethod
    def first_kind(cls, *, kernel: Any, rhs: Any, interval: Any, index: int = 1) -> "IAE":
        """∫ k y = f."""
        return cls.__new__(cls)._define("first_kind", interval, index, kernel=kernel, rhs=rhs)

    @classmethod
    def integro_differential(
        cls, *, B: Any, kernel: Any, rhs: Any, y0: Any, interval: Any
    ) -> "IAE":
        """y' = B(t) y + f + ∫ k y with y(t0) = y0. `y0` may be a function of `args`."""
        data = {"B": B, "kernel": kernel, "rhs": rhs, "y0": y0}
        return cls.__new__(cls)._define("integro_differential", interval, 0, **data)

    def _define(self, form: str, interval: Any, index: Any, **data: Any) -> "IAE":
        if (
            isinstance(index, bool)
            or not isinstance(index, numbers.Integral)
            or not 0 <= int(index) <= HIGHEST_INDEX
        ):
            raise ValueError(
                f"`index` must be an integer from 0 to {HIGHEST_INDEX}, but it is {index!r}. It is "
                "how many differentiations the solver may use; `diagnose` finds the number needed."
            )
        self._form, self.index = form, int(index)
        self.interval = checked_interval(interval)
        self._data: Split = split({name: _checked(name, value) for name, value in data.items()})
        return self

    def tree_flatten(self) -> tuple[tuple, tuple]:
        data = self._data
        return (data.numbers, self.interval), (self._form, self.index, data.structure, data.others)

    @classmethod
    def tree_unflatten(cls, structure: tuple, children: tuple) -> "IAE":
        problem = cls.__new__(cls)
        problem._form, problem.index = structure[:2]
        problem._data, problem.interval = Split(children[0], *structure[2:]), children[1]
        return problem

    def __repr__(self) -> str:
        name = "IAE" if self._form == "general" else f"IAE.{self._form}"
        return f"{name}(interval=({self.interval[0]}, {self.interval[1]}), index={self.index})"


def checked_interval(interval: Any) -> tuple[Any, Any]:
    try:
        t0, t1 = interval
        real = all(
            np.ndim(end) == 0 and jax.dtypes.result_type(end).kind in "fiu"
            for end in map(_plain, (t0, t1))
        )
    except (TypeError, ValueError):
        real = False
    if not real:
        raise TypeError(
            f"`interval` must be two real numbers, (t0, t1), but it is {interval!r}. "
            "For many intervals, use jax.vmap."
        )
    t0, t1 = _plain(t0), _plain(t1)
    if not is_traced((t0, t1)) and not -np.inf < float(t0) < float(t1) < np.inf:
        raise ValueError(
            f"`interval` is ({t0}, {t1}), which is empty, reversed or not finite. Give finite ends "
            "with t0 < t1. To solve backward in time, substitute -t for t."
        )
    return t0, t1


def _plain(value: Any) -> Any:
    """Numbers of every Python type become floats, so that they share one compiled program."""
    return float(value) if isinstance(value, int | float | np.integer) else value


def _checked(name: str, value: Any) -> Any:
    if isinstance(value, Convolution | WeaklySingular) and not name.startswith("k"):
        raise TypeError(
            f"`{name}` is a {type(value).__name__}, which describes a kernel. "
            f"Give `{name}` as a function or a constant."
        )
    if isinstance(value, WeaklySingular):
        return WeaklySingular.tree_unflatten(None, (_checked(name, value.k), _plain(value.alpha)))
    if isinstance(value, Convolution):
        return Convolution(_checked(name, value.g))
    if callable(value):
        return value
    if isinstance(value, list | tuple):
        return [_checked(name, entry) for entry in value]
    numeric = isinstance(value, numbers.Number | np.ndarray | np.generic | jax.Array)
    if not numeric or (isinstance(value, np.ndarray) and value.dtype.kind not in "biufc"):
        raise TypeError(f"`{name}` must be a function or a numeric constant, but it is {value!r}.")
    return _plain(value)
