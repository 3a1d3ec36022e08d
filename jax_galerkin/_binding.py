"""Rewrites each form of problem, with its `args`, as the one `Equation` that the solver knows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._backend.tracing import close_over, split
from ._equation.equation import Equation
from ._functions import Datum, trace_datum
from ._problem import IAE


class _Blocks(NamedTuple):
    """A problem in general form. Each datum has been given its full shape."""

    A: Datum | None
    kernel: Datum
    rhs: Datum
    shown: int
    scalar: bool


def bind(problem: IAE, args: Any) -> Equation:
    """Trace the problem's functions in the precision that its numbers call for."""
    values = problem._data.join()
    extra = () if args is None else (args,)
    real = _real_type(jax.tree.leaves((problem, split(args))))
    while True:
        data = {name: trace_datum(name, value, extra, real) for name, value in values.items()}
        dtype = np.dtype(jnp.result_type(real, *(datum.example for datum in data.values())))
        if np.finfo(dtype).dtype == real:
            break
        real = np.finfo(dtype).dtype

    blocks = _FORMS[problem._form](**data)
    time = jax.ShapeDtypeStruct((), real)

    def typed(datum: Datum, times: int) -> Any:
        return close_over(lambda *t: _strong(datum.evaluate(*t), dtype), *[time] * times)[0]

    A, alpha = blocks.A, blocks.kernel.alpha
    t0, t1 = (_strong(end, real) for end in problem.interval)
    return Equation(
        A=None if A is None else _strong(A.evaluate(t0), dtype) if A.constant else typed(A, 1),
        kernel=typed(blocks.kernel, 3),
        rhs=typed(blocks.rhs, 1),
        alpha=None if alpha is None else jnp.atleast_2d(_strong(alpha, real)),
        t0=t0,
        t1=t1,
        size=blocks.rhs.shape[0],
        shown=blocks.shown,
        scalar=blocks.scalar,
        index=problem.index,
        convolution=blocks.kernel.convolution,
        lagged=blocks.kernel.lagged,
        dtype=dtype,
    )


def _strong(value: Any, dtype: np.dtype) -> Array:
    return jax.lax.convert_element_type(value, dtype)


def _real_type(leaves: list[Any]) -> np.dtype:
    """The precision of the arrays given, or JAX's default if there are only Python numbers."""
    inexact = [leaf for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]
    real = jnp.finfo(jnp.result_type(1.0, *inexact)).dtype
    return np.dtype(jnp.promote_types(real, jnp.float32))


def _vector(datum: Datum, size: int | None = None) -> Datum:
    length = datum.shape[0] if datum.shape else 1
    if len(datum.shape) > 1 or length == 0 or size not in (None, length):
        raise ValueError(
            f"`{datum.name}` has shape {datum.shape}. It must give one value for each equation: "
            f"shape ({size or 'r'},), or a scalar for a single equation."
        )
    return _reshaped(datum, (length,))


def _matrix(datum: Datum, rows: Datum, columns: Datum) -> Datum:
    shape = (rows.shape[0], columns.shape[0])
    thin = len(datum.shape) < 2 and min(shape) == 1 and np.prod(datum.shape) == max(shape)
    if datum.shape != shape and not thin:
        names = " and ".join(dict.fromkeys([f"`{rows.name}`", f"`{columns.name}`"]))
        raise ValueError(
            f"`{datum.name}` has shape {datum.shape}, but must have shape {shape} to match the "
            f"length of {names}. Give the full matrix; jnp.diag, jnp.eye and jnp.zeros build one."
        )
    return _reshaped(datum, shape)


def _reshaped(datum: Datum, shape: tuple[int, ...]) -> Datum:
    return datum._replace(evaluate=lambda *t: datum.evaluate(*t).reshape(shape), shape=shape)


def _negated(datum: Datum) -> Datum:
    return datum._replace(evaluate=lambda *t: -1 * datum.evaluate(*t))


def _constant(value: np.ndarray) -> Datum:
    return Datum("", lambda *_: jnp.asarray(value, jnp.int8), value.shape, 0, True, True)


def _stacked(*parts: Datum) -> Datum:
    return parts[0]._replace(
        evaluate=lambda t: jnp.concatenate([part.evaluate(t) for part in parts]),
        shape=(sum(part.shape[0] for part in parts),),
    )


def _tiled(rows: list[list[Datum]]) -> Datum:
    parts = [part for row in rows for part in row]

    def tile(entry: Callable[[Datum], Array]) -> Array:
        return jnp.block([[entry(part) for part in row] for row in rows])

    alpha = None
    if any(part.alpha is not None for part in parts):
        alpha = tile(lambda part: jnp.full(part.shape, 0.0 if part.alpha is None else part.alpha))
    return parts[0]._replace(
        evaluate=lambda *t: tile(lambda part: part.evaluate(*t)),
        constant=all(part.constant for part in parts),
        convolution=all(part.convolution for part in parts),
        lagged=any(part.lagged for part in parts),
        alpha=alpha,
    )


def _general(A: Datum | None, kernel: Datum, rhs: Datum) -> _Blocks:
    f = _vector(rhs)
    scalar = not (rhs.shape or kernel.shape)
    return _Blocks(
        None if A is None else _matrix(A, f, f), _matrix(kernel, f, f), f, f.shape[0], scalar
    )


def _second_kind(kernel: Datum, rhs: Datum) -> _Blocks:
    return _general(None, _negated(kernel), rhs)


def _first_kind(kernel: Datum, rhs: Datum) -> _Blocks:
    return _general(_constant(np.zeros(_vector(rhs).shape * 2)), kernel, rhs)


def _semi_explicit(k11: Datum, k12: Datum, k21: Datum, k22: Datum, f1: Datum, f2: Datum) -> _Blocks:
    x, y = _vector(f1), _vector(f2)
    kernel = _tiled(
        [[_matrix(k11, x, x), _matrix(k12, x, y)], [_matrix(k21, y, x), _matrix(k22, y, y)]]
    )
    A = _constant(np.diag(np.repeat([1, 0], [*x.shape, *y.shape])))
    return _Blocks(A, _negated(kernel), _stacked(x, y), A.shape[0], False)


def _integro_differential(B: Datum, kernel: Datum, rhs: Datum, y0: Datum) -> _Blocks:
    """With v = y' as more unknowns: y - ∫ v = y0 and v - B y - ∫ k y = f."""
    start = _vector(y0)
    r = start.shape[0]
    one, zero = _constant(np.eye(r)), _constant(np.zeros((r, r)))
    return _Blocks(
        A=_tiled([[one, zero], [_negated(_matrix(B, start, start)), one]]),
        kernel=_negated(_tiled([[zero, one], [_matrix(kernel, start, start), zero]])),
        rhs=_stacked(start._replace(evaluate=lambda t: start.evaluate()), _vector(rhs, r)),
        shown=r,
        scalar=not (y0.shape or rhs.shape or kernel.shape),
    )


_FORMS: dict[str, Callable[..., _Blocks]] = {
    "general": _general,
    "second_kind": _second_kind,
    "first_kind": _first_kind,
    "semi_explicit": _semi_explicit,
    "integro_differential": _integro_differential,
}
