"""Which arrays in the `args` of a family have an axis of members."""

import collections
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._backend.tracing import split
from .._forms.host_values import for_jax
from .._forms.times import PADDING

_LONGEST_EXAMPLE = 120  # characters; a longer `in_axes` is described, and not written out


def member_leaves(args: Any, in_axes: Any) -> tuple[bool, ...]:
    """For each leaf of `args`, whether it is an array with a row for each member."""
    for path, leaf in jax.tree.leaves_with_path(args):
        if isinstance(leaf, np.ndarray) and leaf.dtype == object:
            raise TypeError(f"{name_of(path)} holds Python objects, and not numbers. {PADDING}")
    shapes = [_shape(leaf) for leaf in jax.tree.leaves(args)]
    pairs = zip(shapes, _marked(args, in_axes), strict=True)
    rows = [shape[0] if shape and marked else None for shape, marked in pairs]
    counts = collections.Counter(x for x in rows if x is not None)
    if not counts:
        raise ValueError(
            "`args` has no array with a leading axis of members. Scalars are shared, as are the "
            "entries of a list and whatever `in_axes` marks with None. Turn a list into an array "
            "with np.array, and pass a table as dict(table)."
        )
    size, *others = (x for x, _ in counts.most_common())
    differ = tuple(x == size for x in rows)
    if others:
        names = [name_of(path) for path, _ in jax.tree.leaves_with_path(args)]
        usual, odd = rows.index(size), rows.index(others[-1])
        raise ValueError(
            "The arrays in `args` need the same leading axis, with one entry for each member, but "
            f"{names[usual]} has shape {shapes[usual]} and {names[odd]} has shape {shapes[odd]}. "
            f"If all members share an array, mark it with None: {_example(args, differ)}. "
            + PADDING
        )
    if not size:
        raise ValueError(
            "`args` is empty: its leading axis has length 0. Give at least one member."
        )
    return differ


def name_of(path: Any) -> str:
    return f"args{jax.tree_util.keystr(path)}"


def _shape(leaf: Any) -> tuple[int, ...]:
    """Anything but an array of numbers counts as a scalar."""
    return next(map(np.shape, split([for_jax(leaf)]).numbers), ())


def _marked(args: Any, in_axes: Any) -> list[bool]:
    """For each leaf, whether `in_axes` gives it a 0."""
    if isinstance(in_axes, list) and type(args) is tuple:  # as `jax.vmap` allows
        in_axes = tuple(in_axes)
    layout: Any
    axes, layout = jax.tree.flatten(in_axes, is_leaf=lambda x: x is None)
    if wrong := [x for x in axes if x is not None and (type(x) is not int or x != 0)]:
        found = repr(wrong[0]) if np.ndim(wrong[0]) == 0 else "an array"
        raise ValueError(
            "`in_axes` may hold only 0, where members differ, and None, where they share an "
            f"array, but it holds {found}. Move the axis of members to the front with jnp.moveaxis."
        )
    try:
        parts = layout.flatten_up_to(args)
    except ValueError:
        with_axes = [bool(_shape(leaf)) for leaf in jax.tree.leaves(args)]
        raise ValueError(
            "`in_axes` must be laid out like `args`, with the same keys and lengths, but it is "
            f"{in_axes!r}. For instance, {_example(args, with_axes)}."
        ) from None
    return [x == 0 for x, part in zip(axes, parts, strict=True) for _ in jax.tree.leaves(part)]


def _example(args: Any, differ: Sequence[bool]) -> str:
    axes = repr(jax.tree.unflatten(jax.tree.structure(args), [0 if x else None for x in differ]))
    if len(axes) > _LONGEST_EXAMPLE:
        return "give `in_axes` None for each array that is shared, and 0 for the rest"
    return f"write in_axes={axes}"
