"""Control over how XLA cuts a program into CPU kernels.

XLA compiles one kernel for each result, and copies into it all the cheap operations that lead
there. A chain of logic with many results is then compiled, and run, many times over. Both tools
here leave every value as it is.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")
_MOST_OPERANDS = 8  # XLA does not fuse a longer concatenation


def stored(x: Array) -> Array:
    """Compute this floating-point array once, however many read it."""
    if jax.default_backend() != "cpu":
        return x
    # XLA never copies a division. jax 0.9 drops a plain barrier before it fuses.
    return x / lax.optimization_barrier(np.ones((), x.dtype))


def pack(tree: Tree, real: np.dtype) -> tuple[list[Array], Callable[[list[Array]], Tree]]:
    """Small arrays as a few vectors, so that few kernels make them, and the way back.

    Integers must be exact in `real`. Complex arrays stay apart.
    """
    leaves, structure = jax.tree.flatten(tree)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    types = [(leaf.shape, leaf.dtype) for leaf in leaves]
    plain = [i for i, leaf in enumerate(leaves) if leaf.dtype.kind != "c"]
    groups = [plain[i : i + _MOST_OPERANDS] for i in range(0, len(plain), _MOST_OPERANDS)]
    groups += [[i] for i in range(len(leaves)) if i not in plain]

    def flat(leaf: Array) -> Array:
        vector = lax.reshape(leaf, (leaf.size,))
        return vector if leaf.dtype.kind == "c" else lax.convert_element_type(vector, real)

    def unpack(vectors: list[Array]) -> Any:
        parts = {}
        for group, vector in zip(groups, vectors, strict=True):
            pieces = lax.split(vector, [math.prod(types[i][0]) for i in group])
            for i, piece in zip(group, pieces, strict=True):
                parts[i] = lax.convert_element_type(lax.reshape(piece, types[i][0]), types[i][1])
        return jax.tree.unflatten(structure, [parts[i] for i in range(len(types))])

    return [lax.concatenate([flat(leaves[i]) for i in group], 0) for group in groups], unpack


def stored_together(tree: Tree, real: np.dtype) -> Tree:
    arrays, unpack = pack(tree, real)
    return unpack([stored(array) for array in arrays])
