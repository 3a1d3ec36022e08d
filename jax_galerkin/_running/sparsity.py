"""Recognising a large system, and finding which of its unknowns depend on each other.

The width of the band shapes the program, so it must be known first. It is read from the values of
the Jacobian at two generic points. Unlike the operations of a function, values also show the zeros
of a matrix that it multiplies by. Any number that is traced has a generic stand-in.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.banded import Band
from .._backend.program_cache import call_compiled
from .._backend.sharding import NO_MESH
from .._backend.tracing import standard_arithmetic
from .._control.limits import check_band, check_unknowns, check_whole_kernel
from .._equation.equation import finite
from .._forms.binding import RecordedProblem, bind
from .._forms.recorder import shape_of_y
from .ordering import band_of, is_narrow

_FEWEST_UNKNOWNS = 13  # of a large system. For fewer, an element's matrix is quick to factor.
_EXPLICIT_FORMS = ("second_kind", "hammerstein", "integro_differential", "with_memory", "caputo")
_COLUMNS = 128  # of the Jacobian, that are held at a time
_FULL = 1 / 3  # of a column. In a fuller one, entries below this share of the largest are left out.
_WEAK = 1e-3
_MOST_ENTRIES = 2**21  # with more, it would take too long to look for a better numbering
_DENSE = Band(None, None, None)


def with_band(problem: RecordedProblem, args: list[Any], family: bool) -> RecordedProblem:
    """The problem as it is, unless it is a large system. In a `family`, arrays hold all members."""
    size = 0 if problem.form == "semi_explicit" else math.prod(shape_of_y(problem.data)[1])
    band = None
    if problem.form in _EXPLICIT_FORMS and size >= _FEWEST_UNKNOWNS:
        band = _band_if_large(dataclasses.replace(problem, band=_DENSE), args, family)
    if band is None:
        check_whole_kernel(size)
        return problem
    return dataclasses.replace(problem, band=band)


def _band_if_large(problem: RecordedProblem, args: list[Any], family: bool) -> Band | None:
    with jax.core.eval_context(), jax.set_mesh(NO_MESH), jax.debug_nans(False):
        points = jax.device_put([_stand_ins(problem, args, family, seed) for seed in range(2)])
        like = call_compiled(jax.tree.structure(problem), _start, (), *points[0], run=False)
        if like is None:
            return None
        check_unknowns(like.size)
        band = _DENSE if _hides_indices((problem, args), family) else _band(points, like.size)
    check_band(like.size, like.size if band.width is None else band.width)
    return dataclasses.replace(band, size=like.size)


def _band(points: list[tuple], size: int) -> Band:
    structure, entries, count, width = jax.tree.structure(points[0][0]), [], 0, 0
    for first in range(0, size, _COLUMNS):
        parts = [
            call_compiled(structure, _pattern, (), *point, np.int32(first), np.int32(seed))
            for seed, point in enumerate(points)
        ]
        places = np.flatnonzero(np.asarray(parts[0]) | np.asarray(parts[1])) + first * size
        columns, rows = np.divmod(places, size)
        count, width = count + len(rows), max(width, int(np.abs(rows - columns).max(initial=0)))
        if count <= _MOST_ENTRIES:
            entries.append(places)
        elif not is_narrow(size, width):
            return _DENSE
    if count > _MOST_ENTRIES:
        return Band(None, None, width)
    return band_of(size, *np.divmod(np.concatenate(entries), size))


@standard_arithmetic()
def _start(_: tuple, problem: RecordedProblem, args: list[Any]) -> Array | None:
    equation = bind(problem, args)
    return equation.sample_rhs(equation.t0[None])[0][:, 0] if equation.large else None


@standard_arithmetic()
def _pattern(
    _: tuple, problem: RecordedProblem, args: list[Any], first: Array, seed: Array
) -> Array:
    """(_COLUMNS, r): where the columns from `first` on are not zero.

    One point lies beside the start. The other has values between 0 and 1, where most g are defined.
    """
    equation = bind(problem, args)
    g, r, real = equation.nonlinearity, equation.size, equation.real
    assert g is not None
    t = equation.t0 + equation.length * (0.31 + 0.42 * seed.astype(real))
    generic = 0.5 + 0.4 * jnp.cos(jnp.arange(r, dtype=real) ** 2 + seed)
    start = finite(equation.sample_rhs(t[None])[0][:, 0])
    beside = jnp.where(start == 0, 0.1 * jnp.abs(start).max(), start) * (0.9 + 0.1 * generic)
    y = jnp.where(seed == 0, generic, beside)

    def column(number: Array) -> Array:
        direction = (jnp.arange(r) == number).astype(y.dtype)
        return jnp.abs(finite(jax.jvp(lambda y: g(t, y), (y,), (direction,))[1]))

    sizes = jax.vmap(column)(first + np.arange(_COLUMNS, dtype=np.int32))
    full = (sizes > 0).sum(axis=1, keepdims=True, dtype=jnp.int32) > int(_FULL * r)
    return sizes > jnp.where(full, _WEAK * sizes.max(axis=1, keepdims=True), 0)


def _stand_ins(problem: RecordedProblem, args: list[Any], family: bool, seed: int) -> tuple:
    """Known values for all numbers, with `args` as for one member.

    A parameter may be zero now and not in the next call, so for seed 0 all of them are generic.
    """
    random = np.random.default_rng(seed)

    def known(x: Any, is_argument: bool = False) -> Any:
        kind, value = jax.typeof(x), _value(x)
        shape = kind.shape[is_argument and family :]
        inexact = jnp.issubdtype(kind.dtype, jnp.inexact)
        if value is None or (is_argument and inexact and not shape and seed == 0):
            value = random.uniform(0.5, 1, shape) if inexact else np.ones(shape)
        elif shape != kind.shape:
            # An entry counts if any member has it.
            value = np.abs(value).max(axis=0) if inexact and shape else value[-seed]
        value = np.asarray(value, kind.dtype)
        return value.item() if kind.weak_type and not shape else value

    return jax.tree.map(known, problem), [known(x, True) for x in args]


def _value(x: Any) -> np.ndarray | None:
    value = x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x
    if value is None or not getattr(value, "is_fully_addressable", True):
        return None
    return np.asarray(value)


def _hides_indices(tree: Any, family: bool) -> bool:
    """Whether some array of integers is traced. It could join any two unknowns."""
    return any(
        np.ndim(x) > family and jax.typeof(x).dtype.kind in "iu" and _value(x) is None
        for x in jax.tree.leaves(tree)
    )
