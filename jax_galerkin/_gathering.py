"""Putting the parts of an eager sweep together as one `Solution`."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._solution import COUNT, Solution

_ALIGNMENT = 64  # bytes; JAX takes over a CPU array that is so aligned without copying it


class Gathering:
    """Parts may differ in their numbers of elements and in n. The whole is padded to the largest.

    For a CPU they are kept in NumPy, and for an accelerator they stay on it.
    """

    def __init__(self, size: int, device: Any) -> None:
        self._size, self._device, self.count = size, device, 0
        self._on_host = device.platform == "cpu"
        self._parts: list[tuple[np.ndarray, Solution]] = []

    def fetched(self, part: Solution, count: int | None) -> Solution:
        """The first `count` members of a part, or for None a single solution as a family of one."""
        moved = (
            jax.tree.map(np.asarray, part) if self._on_host else jax.device_put(part, self._device)
        )
        return jax.tree.map(lambda x: x[None] if count is None else x[:count], moved)

    def add(self, members: np.ndarray, part: Solution, trim: bool) -> None:
        if trim:
            # A power of two keeps later calls on the result from recompiling.
            room = 1 << (int(np.asarray(part._codes)[:, COUNT].max()) - 1).bit_length()
            if room < part._coefficients.shape[1]:
                coefficients, offsets = part._coefficients[:, :room], part._offsets[:, : room + 1]
                part = dataclasses.replace(
                    part, _coefficients=coefficients.copy(), _offsets=offsets.copy()
                )
        self._parts.append((members, part))
        self.count += len(members)

    def whole(self) -> Solution:
        """The members in their order."""
        structure = jax.tree.structure(self._parts[0][1])
        columns = zip(*(jax.tree.leaves(part) for _, part in self._parts), strict=True)
        shapes = [
            (self._size, *np.max([x.shape[1:] for x in each], axis=0).astype(int))
            for each in columns
        ]
        leaves = self._filled(shapes) if self._on_host else self._joined(shapes)
        uncommitted = self._device == jax.local_devices()[0]
        whole = jax.tree.unflatten(structure, leaves)
        return jax.device_put(whole, None if uncommitted else self._device, may_alias=True)

    def _filled(self, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
        """Zeros that are never written take no memory, and each part is freed when used."""
        first = jax.tree.leaves(self._parts[0][1])
        leaves = [_aligned_zeros(shape, x.dtype) for shape, x in zip(shapes, first, strict=True)]
        offsets = next(
            y for x, y in zip(first, leaves, strict=True) if x is self._parts[0][1]._offsets
        )
        while self._parts:
            members, part = self._parts.pop()
            rows = slice(members[0], members[-1] + 1) if np.ptp(members) < len(members) else members
            for leaf, values in zip(leaves, jax.tree.leaves(part), strict=True):
                leaf[(rows, *map(slice, values.shape[1:]))] = values
            offsets[rows, part._offsets.shape[1] :] = part._offsets[:, -1:]
        return leaves

    def _joined(self, shapes: list[tuple[int, ...]]) -> list[Any]:
        def widened(part: Solution) -> list[Any]:
            return [
                jnp.pad(
                    x,
                    [
                        (0, 0),
                        *(
                            (0, whole - own)
                            for whole, own in zip(shape[1:], x.shape[1:], strict=True)
                        ),
                    ],
                    mode="edge" if x is part._offsets else "constant",
                )
                for x, shape in zip(jax.tree.leaves(part), shapes, strict=True)
            ]

        order = np.argsort(np.concatenate([members for members, _ in self._parts]))
        columns = zip(*(widened(part) for _, part in self._parts), strict=True)
        return [jnp.concatenate(each)[order] for each in columns]


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
