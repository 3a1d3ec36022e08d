"""Binding a problem's functions to its `args`, which gives the `Equation`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.holomorphy import is_holomorphic
from .._backend.lags import arguments_used
from .._backend.tracing import close_over, split
from .._equation.equation import Equation, Term
from . import linear, nonlinear
from .blocks import Form, summed
from .cumulative import cumulative
from .functions import Datum, Reader
from .real_parts import in_real_parts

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
}
_FROM_START = ("cumulative", "caputo")  # forms whose rewriting holds t0


def bind(
    name: str, data: dict[str, Any], interval: tuple[Any, Any], index: int, args: Any
) -> Equation:
    """Trace the functions of the form of this name, in the precision that its numbers call for."""
    dtype = _real_type(jax.tree.leaves((split(data), interval, split(args))))
    while True:
        read = Reader(args, dtype)
        t0, t1 = (_strong(end, read.real) for end in interval)
        form = _FORMS[name](read, **data, **({"t0": t0} if name in _FROM_START else {}))
        widest = np.dtype(jnp.result_type(dtype, *read.types))
        # Only a function of y must be traced again because its values are complex.
        if widest == dtype or (form.nonlinearity is None and np.finfo(widest).dtype == dtype):
            break
        dtype = widest

    size, integrands = form.kernel[0].shape
    y = jax.ShapeDtypeStruct((size,), widest)
    of_y = [datum.evaluate for datum in (form.local, form.nonlinearity) if datum is not None]
    if widest.kind == "c" and not all(is_holomorphic(x, read.time, y) for x in of_y):
        form, widest = in_real_parts(form, widest), read.real
        size, integrands, y = 2 * size, 2 * integrands, jax.ShapeDtypeStruct((2 * size,), widest)
    typed = functools.partial(_typed, widest)
    A = form.A
    return Equation(
        A=_strong(A.evaluate(t0), widest) if A is not None and A.constant else typed(A, read.time),
        rhs=typed(form.rhs, read.time),
        local=typed(form.local, read.time, y),
        nonlinearity=typed(form.nonlinearity, read.time, y),
        guess=None if form.guess is None else _strong(form.guess, widest),
        terms=tuple(_term(datum, widest, read.time) for datum in _merged(form.kernel)),
        t0=t0,
        t1=t1,
        invalid=read.invalid,
        size=size,
        integrands=integrands,
        shown=form.shown,
        scalar=form.scalar,
        index=index,
        dtype=widest,
        paired=form.paired,
        vanishing=form.vanishing,
    )


def _merged(terms: list[Datum]) -> list[Datum]:
    """Terms of the same structure as one, since each term adds to the program."""
    groups: dict[tuple[int, ...], list[Datum]] = {}
    for term in terms:
        groups.setdefault((id(term.alpha), id(term.start), id(term.end)), []).append(term)
    return [summed(group) for group in groups.values()]


def _term(datum: Datum, dtype: np.dtype, time: jax.ShapeDtypeStruct) -> Term:
    kernel = _typed(dtype, datum, time, time, time)
    return Term(
        kernel, datum.alpha, datum.start, datum.end, *arguments_used(kernel, time, time, time)
    )


def _typed(dtype: np.dtype, datum: Datum | None, *examples: Any) -> Any:
    if datum is None:
        return None
    return close_over(lambda *x: _strong(datum.evaluate(*x), dtype), *examples)[0]


def _strong(value: Any, dtype: np.dtype) -> Array:
    return jax.lax.convert_element_type(value, dtype)


def _real_type(leaves: list[Any]) -> np.dtype:
    """The precision of the arrays given, or JAX's default if there are only Python numbers."""
    inexact = [leaf for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]
    real = jnp.finfo(jnp.result_type(1.0, *inexact)).dtype
    return np.dtype(jnp.promote_types(real, jnp.float32))
