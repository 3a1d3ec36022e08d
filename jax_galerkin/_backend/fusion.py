"""Control over how XLA cuts a program into CPU kernels.

XLA compiles one kernel for each result, and copies into it all the cheap operations that lead
there. A chain of logic with many results is then compiled, and run, many times over. The tools
here leave every value as it is.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")
_MOST_OPERANDS = 8  # XLA does not fuse a longer concatenation
_LARGEST_PACKED = 64  # entries; a larger matrix is worth a kernel of its own


def stored(x: Array) -> Array:
    """On a CPU, compute this floating-point array once, however many read it."""
    return _stored.bind(x)


def _behind_barrier(x: Array) -> Array:
    if not jax.__version__.startswith("0.9."):
        return lax.optimization_barrier(x)
    # jax 0.9 drops a plain barrier before it fuses, but never copies a division.
    return x / lax.optimization_barrier(np.ones((1,) * x.ndim, x.dtype))


_stored = Primitive("stored")
_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
mlir.register_lowering(_stored, lambda _, x: [x])
mlir.register_lowering(
    _stored, mlir.lower_fun(_behind_barrier, multiple_results=False), platform="cpu"
)
ad.deflinear2(_stored, lambda cotangent, _: [stored(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_stored)


def pack(tree: Tree, real: np.dtype) -> tuple[list[Array], Callable[[list[Array]], Tree]]:
    """The small arrays of a tree as a few vectors, so that few kernels make them; and the way back.

    Integers must be exact in `real`. Complex arrays and large matrices stay as they are.
    """
    leaves, structure = jax.tree.flatten(tree)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    types = [(leaf.shape, leaf.dtype) for leaf in leaves]
    large = [x.ndim > 1 and x.size > _LARGEST_PACKED for x in leaves]
    apart = [i for i, x in enumerate(leaves) if x.dtype.kind == "c" or large[i]]
    small = [i for i in range(len(leaves)) if i not in apart]
    groups = [small[i : i + _MOST_OPERANDS] for i in range(0, len(small), _MOST_OPERANDS)]

    def flat(leaf: Array) -> Array:
        return lax.convert_element_type(lax.reshape(leaf, (leaf.size,)), real)

    def unpack(arrays: list[Array]) -> Any:
        parts = dict(zip(apart, arrays[len(groups) :], strict=True))
        for group, vector in zip(groups, arrays, strict=False):
            pieces = lax.split(vector, [math.prod(types[i][0]) for i in group])
            for i, piece in zip(group, pieces, strict=True):
                parts[i] = lax.convert_element_type(lax.reshape(piece, types[i][0]), types[i][1])
        return jax.tree.unflatten(structure, [parts[i] for i in range(len(types))])

    vectors = [lax.concatenate([flat(leaves[i]) for i in group], 0) for group in groups]
    return [*vectors, *(leaves[i] for i in apart)], unpack


def stored_together(tree: Tree, real: np.dtype) -> Tree:
    """`stored` for the results of one chain of logic."""
    arrays, unpack = pack(tree, real)
    return unpack([stored(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x for x in arrays])
