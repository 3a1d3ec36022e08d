"""Binding a problem's functions to its `args`, which gives the `Equation`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._backend.hoisting import close_over_constants
from .._backend.holomorphy import is_holomorphic
from .._backend.lags import arguments_used
from .._backend.tracing import static_field
from .._equation.band import Band
from .._equation.equation import Equation, Term
from . import linear, nonlinear
from .blocks import Form, summed
from .cumulative import cumulative
from .delay import delay
from .functions import Datum, Reader, Recorded
from .real_parts import in_real_parts
from .times import own_times

_FORMS: dict[str, Callable[..., Form]] = {
    "general": linear.general,
    "second_kind": linear.second_kind,
    "first_kind": linear.first_kind,
    "semi_explicit": linear.semi_explicit,
    "integro_differential": linear.integro_differential,
    "cumulative": cumulative,
    "hammerstein": nonlinear.hammerstein,
    "nonlinear": nonlinear.nonlinear,
    "with_memory": nonlinear.with_memory,
    "caputo": nonlinear.caputo,
    "delay": delay,
}
_FROM_START = ("cumulative", "caputo", "delay")  # the forms that need t0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RecordedProblem:
    """A problem whose functions have been traced. Its structure, as a pytree, picks the program."""

    data: dict[str, Any]
    interval: tuple[Any, ...]  # empty if it is among the `times`
    times: dict[str, Recorded]  # those of the interval, `ts` and `breakpoints` that are functions
    form: str = static_field()
    index: int = static_field()
    dtype: np.dtype = static_field()
    band: Band | None = None  # of ∂g/∂y, for a large system
    ordinary: bool = static_field(default=False)  # whether all its orders are known to be 1
    fractional: bool = static_field(default=False)  # whether it is known that none is 1

    @property
    def parts(self) -> list[Any]:
        """Its recorded functions and its constants."""
        return jax.tree.leaves((self.data, self.times), is_leaf=lambda x: isinstance(x, Recorded))

    @property
    def functions(self) -> list[Recorded]:
        return [x for x in self.parts if isinstance(x, Recorded)]


def bind(problem: RecordedProblem, args: list[Any]) -> Equation:
    """`args` are the numbers in the user's `args`."""
    dtype = problem.dtype
    read = Reader(args, dtype, large=problem.band is not None, ordinary=problem.ordinary)
    ends = problem.interval or own_times(read, "interval", problem.times["interval"])
    t0, t1 = (_strong(end, read.real) for end in ends)
    start = {"t0": t0} if problem.form in _FROM_START else {}
    form = _FORMS[problem.form](read, **problem.data, **start)

    size, integrands = form.kernel[0].shape if form.runs is None else [sum(form.runs)] * 2
    y = jax.ShapeDtypeStruct((size,), dtype)
    of_y = [datum.evaluate for datum in (form.local, form.nonlinearity) if datum is not None]
    if dtype.kind == "c" and not all(is_holomorphic(x, read.time, y) for x in of_y):
        if form.runs and any(_is_complex(term, read.time) for term in form.kernel):
            return bind(dataclasses.replace(problem, band=None), args)  # it mixes the two parts
        form, dtype = in_real_parts(form, dtype), read.real
        size, integrands, y = 2 * size, 2 * integrands, jax.ShapeDtypeStruct((2 * size,), dtype)
    typed = functools.partial(_typed, dtype)
    A = form.A
    return Equation(
        A=_strong(A.evaluate(t0), dtype) if A is not None and A.constant else typed(A, read.time),
        rhs=typed(form.rhs, read.time),
        local=typed(form.local, read.time, y),
        nonlinearity=typed(form.nonlinearity, read.time, y),
        guess=None if form.guess is None else _strong(form.guess, dtype),
        terms=tuple(_term(datum, dtype, read.time) for datum in _merged(form.kernel)),
        t0=t0,
        t1=t1,
        invalid=read.invalid,
        size=size,
        integrands=integrands,
        user_size=form.user_size,
        scalar=form.scalar,
        index=problem.index,
        dtype=dtype,
        paired=form.paired,
        vanishing=form.vanishing,
        runs=form.runs,
        band=problem.band if form.runs else None,
        lookups=form.lookups,
        stiff=form.stiff or form.runs is not None,  # a grid is usually stiff too
        fractional=problem.fractional,
    )


def _is_complex(term: Datum, time: jax.ShapeDtypeStruct) -> bool:
    return jax.eval_shape(term.evaluate, time, time, time).dtype.kind == "c"


def _merged(terms: list[Datum]) -> list[Datum]:
    """Terms of the same structure as one, since each term adds to the program."""
    groups: dict[tuple[int, ...], list[Datum]] = {}
    for term in terms:
        key = id(term.alpha), id(term.start), id(term.end), term.constant
        groups.setdefault(key, []).append(term)
    return [summed(group) for group in groups.values()]


def _term(datum: Datum, dtype: np.dtype, time: jax.ShapeDtypeStruct) -> Term:
    kernel = _typed(dtype, datum, time, time, time)
    uses_t, uses_s, uses_lag = arguments_used(kernel, time, time, time)
    return Term(
        kernel=kernel,
        alpha=datum.alpha,
        start=datum.start,
        end=datum.end,
        uses_t=uses_t,
        uses_s=uses_s,
        uses_lag=uses_lag,
    )


def _typed(dtype: np.dtype, datum: Datum | None, *examples: Any) -> Any:
    if datum is None:
        return None
    return close_over_constants(lambda *x: _strong(datum.evaluate(*x), dtype), *examples)


def _strong(value: Any, dtype: np.dtype) -> Array:
    return jax.lax.convert_element_type(value, dtype)
