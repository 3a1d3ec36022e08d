"""The result of a solve."""

import collections
import dataclasses
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._backend.tracing import is_traced
from ._equation.status import Status
from ._forms.host_values import for_jax, rounded_times
from ._messages import describe
from ._plot import plot
from ._running.evaluation import values_of
from ._running.report import (
    COARSE,
    COUNT,
    DETAIL,
    END,
    FAULT_TIME,
    NOT_ESTIMATED,
    REACH,
    START,
    STATUS,
    Facts,
    Report,
)
from ._running.storage import Stored, in_own_precision

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ERRORS_LISTED = 6  # as many as fit on one line of the summary


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution(Report, Stored):
    """A piecewise polynomial that can be called, with its error and its status.

    It is a pytree. From `solve_batch` or `jax.vmap`, every member has a leading batch axis, and
    `sol[i]` picks from the family. One that was solved with `ts` holds only its values there.
    """

    def __call__(self, t: Any) -> Array:
        """y(t), of shape `t.shape + (r,)`, or `t.shape` for a scalar equation. NaN outside."""
        return self._evaluate(t, slope=False)

    def derivative(self, t: Any) -> Array:
        """y'(t). It is less accurate than y, and `error` does not cover it."""
        return self._evaluate(t, slope=True)

    @property
    def ts(self) -> Array | None:
        """The times that were given as `ts`, or None."""
        return self._ts

    @property
    def ys(self) -> Array | None:
        """The values at `ts`, or None if no times were given."""
        return self._ys

    @property
    @in_own_precision
    def error(self) -> Array:
        """An estimate of max |error| over the interval, for each component, or else NaN."""
        if isinstance(self._error, np.ndarray | np.generic):
            return np.where(self._error == NOT_ESTIMATED, np.nan, self._error)  # type: ignore[return-value]
        with jax.debug_nans(False):
            return _with_nan(self._error) if isinstance(self._error, Array) else self._error

    @property
    def status(self) -> Array:
        """A `Status` code."""
        return self._codes[..., STATUS]

    @property
    def ok(self) -> Array:
        """Whether the solve succeeded."""
        return self.status == Status.SUCCESS.value

    @property
    def message(self) -> str:
        """The cause and the remedy in words. For a family, a count of each kind of failure."""
        if is_traced(self._codes):
            return "The status is being traced. Read the message outside jit and vmap."
        if not self._batch_shape:
            return self._describe()
        codes = np.asarray(self.status).ravel()
        counts = collections.Counter(codes[codes != Status.SUCCESS].tolist())
        lines = [f"{counts.total()} of {codes.size} members failed."]
        if not counts:
            lines = [f"All {codes.size} solves succeeded."]
        for code, number in counts.most_common():
            first = np.unravel_index(np.argmax(codes == code), self._batch_shape)
            place = ", ".join(map(str, first))
            lines.append(
                f"{number} with {Status(code).name}, first sol[{place}]: {self[first].message}"
            )
        if lost := np.count_nonzero(self._without_digits):
            lines.append(
                f"In {lost} of them errors grew until no digit of the trajectory was left. Each "
                "one's message says when."
            )
        return "\n".join(lines)

    @property
    @in_own_precision
    def mesh(self) -> Array:
        """The edges of the elements. Places that a member does not use repeat t1."""
        self._check_coefficients("has no mesh")
        offsets = self._offsets[..., : self._elements + 1]
        inner = offsets < self._offsets[..., -1:]
        return jnp.where(
            inner, self._times[..., START, None] + offsets, self._times[..., END, None]
        )

    @property
    @in_own_precision
    def coefficients(self) -> Array:
        """(elements, n, r), or (elements, n): for `legendre` on each element of `mesh`."""
        self._check_coefficients("has no coefficients")
        width = jnp.diff(self._offsets[..., : self._elements + 1])[..., None, None]
        root = jnp.where(width > 0, jnp.sqrt(jnp.where(width > 0, width, 1)), 0)
        unit = self._coefficients[..., : self._elements, :, :]
        coefficients = unit * root.astype(unit.dtype)
        return coefficients[..., 0] if self._scalar else coefficients

    def plot(self, ax: Any = None, *, labels: Any = None) -> "Figure":
        """Draw each component, or a family's median and its 5% to 95% band. Needs Matplotlib.

        More than ten components without `labels` are drawn as a colour map over time.

        Args:
            ax: The axes to draw on. By default, those of a new figure.
            labels: A name for each component.
        """
        return plot(self, ax, labels)

    def __getitem__(self, index: Any) -> "Solution":
        if not self._batch_shape:
            raise TypeError("This is one solution, not a family. Call it, sol(t), for its values.")
        if is_traced(index):
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self)
        index = np.asarray(index) if isinstance(index, Array | list) else for_jax(index)
        # JAX clips an index that is out of range, which would pass off one member as another.
        np.broadcast_to(False, self._batch_shape)[index]
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __len__(self) -> int:
        if not self._batch_shape:
            raise TypeError("This is one solution, not a family, so it has no length.")
        return self._batch_shape[0]

    def __iter__(self) -> Iterator["Solution"]:
        return (self[i] for i in range(len(self)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Formats 1 and 2 hold the error under its public name."""
        state = {"_error" if key == "error" else key: x for key, x in state.items()}
        super().__setstate__(state | {"_facts": Facts(state.get("_facts", ()))})

    def __bool__(self) -> bool:
        raise TypeError("A Solution is neither true nor false. Test `sol.ok`.")

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if is_traced(self) or not all(isinstance(leaf, Array | np.ndarray) for leaf in leaves):
            return f"Solution(traced, {self._method} method)"
        values, how = self._ys, f"{self._method} method"
        if values is None:
            values, n = self._coefficients, self._coefficients.shape[-2]
            if not self._batch_shape and (terms := np.flatnonzero(np.any(values[0], axis=1))).size:
                n = terms[-1] + 1  # without padding
            how += f", n = {n}, {values.dtype}"
        else:
            times = math.prod(self._ts.shape[len(self._batch_shape) :])
            how += f", values at {_plural(times, 'time')}, {values.dtype}"
        what = "scalar" if self._scalar else _plural(values.shape[-1], "component")
        elements = _plural(self._elements, "element")
        ok, error = np.asarray(self.ok), np.asarray(self.error)
        if self._batch_shape:
            worst = f"{error[ok].max():.1e}" if ok.any() else "none"
            head = f"Solution family of {ok.size}: {ok.sum()} ok, {what}, up to {elements}"
            body = f"largest estimated error {worst}"
        else:
            t0, t1 = np.asarray(self._times)[[START, END]]
            head = (
                f"Solution on [{t0:g}, {t1:g}]: {Status(int(self.status)).name}, {what}, {elements}"
            )
            body = "estimated error " + ", ".join(f"{e:.1e}" for e in error.ravel())
            if error.size > _MOST_ERRORS_LISTED:
                body = f"largest estimated error {error.max():.1e}"
        body = "error not estimated" if np.isnan(error).all() else body
        plain = ok.all() and not self._without_digits.any()
        return "\n  ".join([head, how, body, *([] if plain else self.message.splitlines())])

    @property
    def _without_digits(self) -> np.ndarray:
        """Which members met a local tolerance, and lost every digit all the same."""
        codes = np.asarray(self._codes)
        lost = (codes[..., STATUS] == Status.SUCCESS) & (codes[..., COARSE] != 0)
        return lost & ("local" in self._facts)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self._codes.shape[:-1]

    @property
    def _elements(self) -> int:
        """The most that any member uses, or while tracing, the most that it could."""
        if is_traced(self._codes) or not getattr(self._codes, "is_fully_addressable", True):
            return self._coefficients.shape[-3]
        return int(np.asarray(self._codes)[..., COUNT].max(initial=1))

    def _check_coefficients(self, problem: str) -> None:
        if self._coefficients is None:
            raise TypeError(
                f"This solution {problem}: it was solved with `ts`, so it holds only the values "
                "at those times. Read `sol.ys`, or solve without `ts`."
            )

    @in_own_precision
    def _evaluate(self, t: Any, slope: bool) -> Array:
        self._check_coefficients("has no derivative in t" if slope else "cannot be called")
        if not isinstance(t, Array):
            t = jnp.asarray(t) if is_traced(t) else np.asarray(for_jax(t))
        if t.dtype.kind == "c":
            raise TypeError("A solution is evaluated at real times, but `t` is complex.")
        if self._times.dtype == np.float64:
            return values_of(self, t, None, slope)
        return values_of(self, *rounded_times(t, self._times.dtype), slope)

    def _describe(self) -> str:
        codes, times = np.asarray(self._codes), np.asarray(self._times)
        return describe(
            Status(codes[STATUS]),
            t0=times[START],
            t1=times[END],
            time=times[FAULT_TIME],
            reach=times[REACH],
            error=np.asarray(self.error).max(),
            dtype=times.dtype.name,
            detail=codes[DETAIL],
            facts=self._facts | ({"no_digit"} if self._without_digits else set()),
        )


def solution_of(report: Report) -> Solution:
    fields = vars(report)
    return Solution(**fields if report._ts is None else {**fields, "_offsets": None})


@jax.jit
def _with_nan(error: Array) -> Array:
    return jnp.where(error == NOT_ESTIMATED, jnp.nan, error)


def _plural(number: int, noun: str) -> str:
    return f"{number} {noun}" + "s" * (number != 1)


class SolveError(RuntimeError):
    """A solve failed. The text gives the cause and the remedy, and `status` the code."""

    def __init__(self, message: str, status: Status | None = None) -> None:
        super().__init__(message)
        self.status = status
