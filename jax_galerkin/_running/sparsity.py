"""Recognising a large system, and finding which of its unknowns depend on each other.

The width of the band shapes the program, so it must be known first. It is read from the values of
the Jacobian at two generic points. Unlike the operations of a function, values also show the zeros
of a matrix that it multiplies by. Any number that is traced has a generic stand-in.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.program_cache import call_compiled
from .._backend.sharding import NO_MESH
from .._backend.tracing import known_value, standard_arithmetic, untraced
from .._equation.band import DENSE, Band
from .._equation.equation import finite
from .._forms.binding import RecordedProblem, bind
from .._forms.recorder import shape_of_y
from .._plan.limits import check_band, check_unknowns, check_whole_kernel
from .pattern import shared_band

Places = tuple[int, ...]  # of the numbers in `args` that have an axis of members

# A system is large from this size on. Below it, an element's matrix is quick to factor.
_FEWEST_UNKNOWNS = 13
_EXPLICIT_FORMS = frozenset(
    {"second_kind", "hammerstein", "integro_differential", "with_memory", "caputo", "delay"}
)


def with_band(problem: RecordedProblem, args: list[Any], members: Places) -> RecordedProblem:
    """The problem as it is, unless it is a large system."""
    size = 0 if problem.form == "semi_explicit" else math.prod(shape_of_y(problem.data)[1])
    band = None
    if problem.form in _EXPLICIT_FORMS and size >= _FEWEST_UNKNOWNS:
        band = _band_if_large(dataclasses.replace(problem, band=DENSE), args, members)
    if band is None:
        check_whole_kernel(size)
        return problem
    return dataclasses.replace(problem, band=band)


def _band_if_large(problem: RecordedProblem, args: list[Any], members: Places) -> Band | None:
    with untraced(), jax.set_mesh(NO_MESH), jax.debug_nans(False):
        points = jax.device_put([_stand_ins(problem, args, members, seed) for seed in range(2)])
        y_example = call_compiled(jax.tree.structure(problem), _start, (), *points[0], run=False)
        if y_example is None:
            return None
        check_unknowns(y_example.size)
        band = DENSE if _hides_indices(problem, args, members) else _band(points, y_example)
    check_band(y_example.size, y_example.size if band.width is None else band.width)
    return dataclasses.replace(band, size=y_example.size)


def _band(points: list[tuple], y_example: jax.ShapeDtypeStruct) -> Band:
    def product(seed: int, directions: np.ndarray) -> np.ndarray:
        problem, args = points[seed]
        arguments = problem, args, np.int32(seed), directions.astype(y_example.dtype)
        return np.asarray(call_compiled(jax.tree.structure(problem), _changes, (), *arguments))

    return shared_band(
        [functools.partial(product, seed) for seed in range(len(points))], y_example.size
    )


@standard_arithmetic()
def _start(_: tuple, problem: RecordedProblem, args: list[Any]) -> Array | None:
    equation = bind(problem, args)
    return equation.sample_rhs(equation.t0[None])[0][:, 0] if equation.large else None


@standard_arithmetic()
def _changes(
    _: tuple, problem: RecordedProblem, args: list[Any], seed: Array, directions: Array
) -> Array:
    """The change in g along each of the `directions`, at the point that `seed` picks.

    One point lies beside the start. The other has values between 0 and 1, where most g are defined.
    """
    equation = bind(problem, args)
    g, r, real = equation.nonlinearity, equation.size, equation.real
    assert g is not None
    t = equation.t0 + equation.length * (0.31 + 0.42 * seed.astype(real))
    if equation.lookups is not None:  # until each delay has passed, g reads only the history
        t += jnp.where(seed == 0, equation.lookups.lags.max(), 0)
    generic = 0.5 + 0.4 * jnp.cos(jnp.arange(r, dtype=real) ** 2 + seed)
    start = equation.copy_to_delayed(finite(equation.sample_rhs(t[None])[0][:, 0]))
    beside = jnp.where(start == 0, 0.1 * jnp.abs(start).max(), start) * (0.9 + 0.1 * generic)
    y = jnp.where(seed == 0, generic, beside)

    def change(direction: Array) -> Array:
        return finite(jax.jvp(lambda y: g(t, y), (y,), (direction,))[1])

    return jax.vmap(change)(directions)


def _stand_ins(problem: RecordedProblem, args: list[Any], members: Places, seed: int) -> tuple:
    """Known values for all numbers, with `args` as for one member.

    A parameter may be zero now and not in the next call, so for seed 0 all of them are generic.
    """
    random = np.random.default_rng(seed)

    def known(x: Any, is_argument: bool = False, differs: bool = False) -> Any:
        kind, value = jax.typeof(x), known_value(x)
        shape = kind.shape[differs:]
        inexact = jnp.issubdtype(kind.dtype, jnp.inexact)
        if value is None or (is_argument and inexact and not shape and seed == 0):
            value = random.uniform(0.5, 1, shape) if inexact else np.ones(shape)
        elif shape != kind.shape:
            # An entry counts if any member has it.
            value = np.fmax.reduce(np.abs(value)) if inexact and shape else value[-seed]
        value = np.asarray(value, kind.dtype)
        return value.item() if kind.weak_type and not shape else value

    of_args = [known(x, is_argument=True, differs=i in members) for i, x in enumerate(args)]
    return jax.tree.map(known, problem), of_args


def _hides_indices(problem: RecordedProblem, args: list[Any], members: Places) -> bool:
    """Whether some array of integers is traced. It could join any two unknowns."""
    return any(
        np.ndim(x) > (place in members)
        and jax.typeof(x).dtype.kind in "iu"
        and known_value(x) is None
        for place, x in enumerate([*args, *jax.tree.leaves(problem)])
    )
