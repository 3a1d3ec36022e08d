"""Several maxima and sums in one kernel.

On a CPU, XLA compiles a kernel for each reduction, and three if it has over 32 terms. For small
arrays that costs far more than the arithmetic ever will.
"""

import collections
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .small_matrices import LONGEST_FOLD, largest, total

_LARGEST_JOINED = 8192  # entries. Beyond that, XLA's separate reductions run faster.
_WINDOW = 32  # XLA splits a reduction over a longer axis


class Largest(NamedTuple):
    """The maximum along the last axis."""

    samples: Array


class Total(NamedTuple):
    """The sum along the last axis."""

    samples: Array


def reduced(*wanted: Largest | Total) -> list[Array]:
    """The value of each. They have no derivative."""
    samples = [lax.stop_gradient(jnp.asarray(x.samples)) for x in wanted]
    return _reduced.bind(*samples, sums=tuple(isinstance(x, Total) for x in wanted))


def most(x: Array) -> Array:
    """The largest of all entries."""
    return x.reshape(()) if x.size == 1 else reduced(Largest(x.ravel()))[0]


def least(x: Array) -> Array:
    return -most(-x)


def any_of(x: Array) -> Array:
    return most(x)


def all_of(x: Array) -> Array:
    return ~most(~x)


def one_by_one(*samples: Array, sums: tuple[bool, ...]) -> list[Array]:
    return list(map(_alone, samples, sums))


def _alone(x: Array, adds: bool) -> Array:
    return (total if adds else largest)(x, x.ndim - 1)


def _joined(*samples: Array, sums: tuple[bool, ...]) -> list[Array]:
    results, groups = {}, collections.defaultdict(list)
    for place, x in enumerate(samples):
        if x.shape[-1] > LONGEST_FOLD and 0 < x.size <= _LARGEST_JOINED:
            groups[math.prod(x.shape[:-1])].append(place)
        else:
            results[place] = _alone(x, sums[place])
    for rows, places in groups.items():
        group = [samples[i].reshape(rows, -1) for i in places]
        for i, result in zip(places, _rows(group, [sums[i] for i in places]), strict=True):
            results[i] = result.reshape(samples[i].shape[:-1])
    return [results[place] for place in range(len(samples))]


def _rows(samples: list[Array], sums: list[bool]) -> list[Array]:
    length = max(x.shape[1] for x in samples)
    # XLA never splits a reduction with several results. A single one is folded into short axes.
    folds = math.ceil(length / _WINDOW) if len(samples) == 1 else 1
    length += -length % folds
    pairs = zip(samples, sums, strict=True)
    neutral = [np.array(0 if adds or x.dtype == bool else -np.inf, x.dtype) for x, adds in pairs]

    def folded(x: Array, filler: np.ndarray) -> Array:
        if missing := length - x.shape[1]:
            x = lax.pad(x, filler, [(0, 0, 0), (0, missing, 0)])
        return x.reshape(len(x), folds, -1)

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        triples = zip(left, right, sums, strict=True)
        return [lax.add(x, y) if adds else lax.max(x, y) for x, y, adds in triples]

    return lax.reduce(list(map(folded, samples, neutral)), neutral, combine, (1, 2))


def _for_members(_: Any, samples: Any, axes: Any, *, sums: tuple[bool, ...]) -> Any:
    pairs = zip(samples, axes, strict=True)
    leading = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    return _reduced.bind(*leading, sums=sums), [None if axis is None else 0 for axis in axes]


_reduced = Primitive("reduced")
_reduced.multiple_results = True
_reduced.def_impl(one_by_one)
_reduced.def_abstract_eval(
    lambda *x, sums: [jax.core.ShapedArray(y.shape[:-1], y.dtype) for y in x]
)
mlir.register_lowering(_reduced, mlir.lower_fun(one_by_one))
mlir.register_lowering(_reduced, mlir.lower_fun(_joined), platform="cpu")
batching.fancy_primitive_batchers[_reduced] = _for_members
