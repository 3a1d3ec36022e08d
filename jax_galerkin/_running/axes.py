"""Which arrays in the `args` of a family have an axis of members."""

import collections
from typing import Any

import jax
import numpy as np

from .._backend.tracing import split
from .._forms.host_values import for_jax

_LONGEST_EXAMPLE = 120  # characters; a longer `in_axes` is described, and not written out


def member_leaves(args: Any, in_axes: Any) -> tuple[bool, ...]:
    """For each leaf of `args`, whether it is an array with a row for each member."""
    paths, leaves = zip(*jax.tree.leaves_with_path(args) or [((), None)], strict=True)
    shapes = [_shape(leaf) for leaf in leaves]
    differ = [bool(x) and y for x, y in zip(shapes, _marked(args, in_axes), strict=False)]
    sizes = collections.Counter(x[0] for x, y in zip(shapes, differ, strict=False) if y)
    if not sizes:
        raise ValueError(
            "`args` has no array with a leading axis of members. Scalars are shared, as are the "
            "entries of a list and whatever `in_axes` marks with None. Turn a list into an array "
            "with np.array, and pass a table as dict(table)."
        )
    size = sizes.most_common(1)[0][0]
    usual = [y and x[0] == size for x, y in zip(shapes, differ, strict=True)]
    if usual != differ:
        first, odd = usual.index(True), [x != y for x, y in zip(usual, differ, strict=True)]
        names = [f"args{jax.tree_util.keystr(path)}" for path in paths]
        raise ValueError(
            "The arrays in `args` need the same leading axis, with one entry for each member, but "
            f"{names[first]} has shape {shapes[first]} and {names[odd.index(True)]} has shape "
            f"{shapes[odd.index(True)]}. If all members share an array, {_example(args, usual)}. "
            "If each has its own list, pad the lists with NaN and stack them as rows."
        )
    if not size:
        raise ValueError(
            "`args` is empty: its leading axis has length 0. Give at least one member."
        )
    return tuple(differ)


def _shape(leaf: Any) -> tuple[int, ...]:
    """Anything but an array of numbers counts as a scalar."""
    return next(map(np.shape, split([for_jax(leaf)]).numbers), ())


def _marked(args: Any, in_axes: Any) -> list[bool]:
    """For each leaf, whether `in_axes` gives it a 0."""
    layout: Any
    axes, layout = jax.tree.flatten(in_axes, is_leaf=lambda x: x is None)
    if wrong := [x for x in axes if x is not None and (type(x) is not int or x != 0)]:
        found = repr(wrong[0]) if np.ndim(wrong[0]) == 0 else "an array"
        raise ValueError(
            f"`in_axes` may hold only 0, where members differ, and None, where they share an "
            f"array, but it holds {found}. Move the axis of members to the front with jnp.moveaxis."
        )
    try:
        parts = layout.flatten_up_to(args)
    except ValueError:
        with_axes = [bool(_shape(leaf)) for leaf in jax.tree.leaves(args)]
        raise ValueError(
            f"`in_axes` must be laid out like `args`, with the same keys and lengths, but it is "
            f"{in_axes!r}. For instance, {_example(args, with_axes)}."
        ) from None
    return [x == 0 for x, part in zip(axes, parts, strict=True) for _ in jax.tree.leaves(part)]


def _example(args: Any, differ: list[bool]) -> str:
    axes = repr(jax.tree.unflatten(jax.tree.structure(args), [0 if x else None for x in differ]))
    if len(axes) > _LONGEST_EXAMPLE:
        return "put None in `in_axes` for what is shared, and 0 for the rest"
    return f"write in_axes={axes}"
