"""The problem as the user writes it."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ._backend.tracing import Split, is_traced, split
from ._forms.delay import check_shape_of_delays
from ._forms.host_values import described, for_jax
from ._forms.kernels import Structured, Window

HIGHEST_INDEX = 3
_CONSTRUCTORS = {"general": "IAE", "hammerstein": "IAE.second_kind", "cumulative": "IAE.first_kind"}
_OPTIONAL = ("dy0", "constraint", "nonlinearity")


@jax.tree_util.register_pytree_node_class
class IAE:
    """The equation A(t) y(t) + ∫ k(t, s) y(s) ds = f(t), with the integral from t0 to t.

    Args:
        A: `A(t)`, of shape (r, r) and constant rank. It may be singular.
        kernel: `kernel(t, s)`, of shape (r, r), or a `Convolution`, a `WeaklySingular`, a
            `Window`, or a sum with one of those. A scalar multiplies the identity.
        rhs: `rhs(t)`, of shape (r,).
        interval: `(t0, t1)`, or a function of `args` that gives them.
        index: How many differentiations the solver may use, from 0 to 3.

    The class methods build the other kinds of equation, nonlinear and fractional ones among them.
    Functions take scalar times, and `args` last if they have room for it. For one equation they
    may return scalars. A constant may stand for any function. A problem is a pytree whose leaves
    are its interval, its constants and the arrays inside its callable pytrees.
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
    def second_kind(
        cls, *, kernel: Any, rhs: Any, interval: Any, nonlinearity: Any = None
    ) -> "IAE":
        """y = f + ∫ k(t, s) g(s, y(s)) ds, where g is y unless `nonlinearity(s, y)` is given.

        g may give m values for the r unknowns. The kernel is then (r, m).
        """
        data = {"kernel": kernel, "rhs": rhs}
        if nonlinearity is None:
            return cls.__new__(cls)._define("second_kind", interval, 0, **data)
        return cls.__new__(cls)._define(
            "hammerstein", interval, 0, nonlinearity=nonlinearity, **data
        )

    @classmethod
    def first_kind(
        cls, *, kernel: Any, rhs: Any, interval: Any, index: int = 1, cumulative: bool = False
    ) -> "IAE":
        """∫ k y = f.

        With `cumulative=True` the solution is Y(t) = ∫ y from t0 to t, and f(t0) need not vanish.
        An impulse in y at t0 shows as Y(t0), and `sol.derivative(t)` is y for t > t0.

        f is differentiated, and so is any noise in it. For measured samples of f, use `invert`.
        """
        if not isinstance(cumulative, bool | np.bool_):
            raise TypeError(f"`cumulative` must be True or False, but it is {cumulative!r}.")
        form = "cumulative" if cumulative else "first_kind"
        return cls.__new__(cls)._define(form, interval, index, kernel=kernel, rhs=rhs)

    @classmethod
    def nonlinear(
        cls,
        *,
        local: Any,
        kernel: Any,
        nonlinearity: Any,
        guess: Any,
        interval: Any,
        index: int = 1,
    ) -> "IAE":
        """local(t, y) + ∫ k(t, s) g(s, y(s)) ds = 0, where g is `nonlinearity(s, y)`.

        `guess` is near y(t0), and may be a function of `args`. The consistent start is found from
        it, so it picks the branch where there are several.
        """
        data = {"local": local, "kernel": kernel, "nonlinearity": nonlinearity, "guess": guess}
        return cls.__new__(cls)._define("nonlinear", interval, index, **data)

    @classmethod
    def with_memory(
        cls, *, rate: Any, kernel: Any, nonlinearity: Any, y0: Any, interval: Any
    ) -> "IAE":
        """y' = rate(t, y, m) with y(t0) = y0, where m(t) = ∫ k(t, s) g(s, y(s)) ds.

        g is `nonlinearity(s, y)`. The solution is y alone. `y0` may be a function of `args`.
        """
        data = {"rate": rate, "kernel": kernel, "nonlinearity": nonlinearity, "y0": y0}
        return cls.__new__(cls)._define("with_memory", interval, 0, **data)

    @classmethod
    def caputo(
        cls,
        *,
        order: Any,
        rate: Any,
        y0: Any,
        interval: Any,
        dy0: Any = None,
        constraint: Any = None,
    ) -> "IAE":
        """D^order y = rate(t, y), with Caputo's derivative from t0, and 0 = constraint(t, y).

        Args:
            order: One number, or one for each differential component, with 0 < order < 2. Order 1
                is an ordinary derivative.
            rate: The derivatives of the leading components.
            y0: y(t0). For components that the constraint determines, a guess.
            interval: `(t0, t1)`.
            dy0: y'(t0) for orders above 1, and zero by default.
            constraint: It must determine the components that `rate` leaves out.

        `order`, `y0` and `dy0` may be functions of `args`, and may be traced and differentiated.
        """
        data = {"order": order, "rate": rate, "y0": y0, "dy0": dy0, "constraint": constraint}
        problem = cls.__new__(cls)._define("caputo", interval, 0, **data)
        if not _holds_if_known(order, lambda x: (x > 0) & (x < 2)):
            raise ValueError(
                f"`order` must have 0 < order < 2, but it is {order!r}. For a higher order, "
                "make y' one more component."
            )
        return problem

    @classmethod
    def delay(
        cls,
        *,
        rate: Any,
        delays: Any,
        history: Any,
        interval: Any,
        order: Any = 1,
        y0: Any = None,
    ) -> "IAE":
        """D^order y = rate(t, y, past), where `past` holds earlier values of y.

        Args:
            rate: `rate(t, y, past)`, of the shape of y.
            delays: One number, and then `past` is y(t - delays). Or a list, and then `past[j]` is
                y(t - delays[j]). Zero is allowed.
            history: `history(t)` is y for t <= t0.
            interval: `(t0, t1)`.
            order: Of Caputo's derivative from t0, with 0 < order <= 1. One number, or one for each
                component. Order 1 is an ordinary derivative.
            y0: y(t0), if that differs from `history(t0)`.

        `delays`, `order` and `y0` may be functions of `args`. They and the history may be traced
        and differentiated. A delay cannot vary with t or y, and `rate` cannot read an earlier y'.
        """
        if isinstance(delays, list | tuple) and any(map(callable, delays)):
            raise TypeError(
                "`delays` is a list with a function in it. Give one function of `args` that "
                "returns the list. A delay that varies with t or with y is not supported."
            )
        if isinstance(delays, list | tuple):
            check_shape_of_delays((len(delays),))
        data = {"rate": rate, "delays": delays, "history": history, "order": order, "y0": y0}
        problem = cls.__new__(cls)._define("delay", interval, 0, **data)
        if not _holds_if_known(order, lambda x: (x > 0) & (x <= 1)):
            raise ValueError(
                f"`order` must have 0 < order <= 1, but it is {order!r}. For a higher order, make "
                "y' one more component."
            )
        if not _holds_if_known(delays, lambda x: (x >= 0) & (x < np.inf)):
            raise ValueError(
                f"`delays` must be finite and zero or more, but it is {delays!r}. Each is the τ "
                "of y(t - τ), so give it without the minus sign."
            )
        return problem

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
        self.interval = interval if callable(interval) else checked_interval(interval)
        optional = {*_OPTIONAL, *["y0"] * (form == "delay")}
        self._data: Split = split(
            {x: None if data[x] is None and x in optional else _checked(x, data[x]) for x in data}
        )
        return self

    def tree_flatten(self) -> tuple[tuple, tuple]:
        data = self._data
        interval = split(self.interval) if callable(self.interval) else self.interval
        return (data.numbers, interval), (self._form, self.index, data.structure, data.others)

    @classmethod
    def tree_unflatten(cls, structure: tuple, children: tuple) -> "IAE":
        problem = cls.__new__(cls)
        problem._form, problem.index = structure[:2]
        problem._data, interval = Split(children[0], *structure[2:]), children[1]
        problem.interval = interval.join() if isinstance(interval, Split) else interval
        return problem

    def __repr__(self) -> str:
        name = _CONSTRUCTORS.get(self._form, f"IAE.{self._form}")
        ends = "of args" if callable(self.interval) else ", ".join(map(str, self.interval))
        return f"{name}(interval=({ends}), index={self.index})"


def check_problem(problem: Any) -> None:
    if not isinstance(problem, IAE):
        raise TypeError(
            f"`problem` must be an IAE, but it is a {type(problem).__name__}. "
            "Build one with IAE(...) or one of its constructors."
        )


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
            f"`interval` must be two real numbers, (t0, t1), but it is {described(interval)}. For "
            "an interval that depends on `args`, give one function of `args` that returns both."
        )
    t0, t1 = _plain(t0), _plain(t1)
    if not is_traced((t0, t1)) and not -np.inf < float(t0) < float(t1) < np.inf:
        raise ValueError(
            f"`interval` is ({t0}, {t1}), which is empty, reversed or not finite. Give finite ends "
            "with t0 < t1. To solve backward in time, substitute -t for t."
        )
    return t0, t1


def _holds_if_known(value: Any, condition: Callable[[np.ndarray], Any]) -> bool:
    """A function or a traced value is checked later, and a fault in it becomes a status."""
    if callable(value) or is_traced(value):
        return True
    values = np.asarray(value)
    return values.dtype.kind in "fiu" and bool(np.all(condition(values)))


def _plain(value: Any) -> Any:
    """Numbers of every Python type become floats, so that they share one compiled program."""
    return float(value) if isinstance(value, int | float | np.integer) else for_jax(value)


def _checked(name: str, value: Any) -> Any:
    if isinstance(value, Structured):
        return _checked_kernel(name, value)
    if callable(value):
        return value
    if isinstance(value, list | tuple):
        if any(map(callable, value)):
            raise TypeError(
                f"`{name}` is a list of functions or kernels. Give one function that returns the "
                "list. For entries of different structure, add kernels of the full shape with `+`."
            )
        return [_checked(name, entry) for entry in value]
    value = for_jax(value)
    numeric = isinstance(value, numbers.Number | np.ndarray | np.generic | jax.Array)
    if not numeric or (isinstance(value, np.ndarray) and value.dtype.kind not in "biufc"):
        raise TypeError(f"`{name}` must be a function or a numeric constant, but it is {value!r}.")
    return _plain(value)


def _checked_kernel(name: str, kernel: Structured) -> Structured:
    if not name.startswith("k"):
        raise TypeError(
            f"`{name}` is a {type(kernel).__name__}, which describes a kernel. "
            f"Give `{name}` as a function or a constant."
        )
    parts = [None if x is None else _checked(name, x) for x in kernel.tree_flatten()[0]]
    if parts[0] is None or (parts[-1] is None and not isinstance(kernel, Window)):
        raise TypeError(
            f"`{name}` must be a function or a numeric constant, but a part of it is None."
        )
    # A window that starts at zero has one delay less to follow.
    if isinstance(kernel, Window) and isinstance(parts[1], float) and parts[1] == 0:
        parts[1] = None
    return kernel.tree_unflatten(None, tuple(parts))
