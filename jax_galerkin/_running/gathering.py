"""Putting the parts of an eager sweep together as one `Report`."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .report import COUNT, Report

_ALIGNMENT = 64  # bytes; JAX takes over a CPU array that is so aligned without copying it


class Gathering:
    """Parts may differ in their numbers of elements and in n. The whole is padded to the largest.

    For a CPU they are kept in NumPy, and for an accelerator they stay on it.
    """

    def __init__(self, size: int, terms: int, device: Any, trim: bool) -> None:
        self._size, self._terms, self._device, self._trim = size, terms, device, trim
        self._on_host, self.count = device.platform == "cpu", 0
        self._parts: list[tuple[np.ndarray, Report]] = []

    def fetched(self, part: Report, count: int | None) -> Report:
        """The first `count` members of a part, or for None a single solution as a family of one."""
        moved = (
            jax.tree.map(np.asarray, part) if self._on_host else jax.device_put(part, self._device)
        )
        return jax.tree.map(lambda x: x[None] if count is None else x[:count], moved)

    def add(self, members: np.ndarray, part: Report) -> None:
        if part._coefficients is None:
            part = dataclasses.replace(part, _offsets=None)
        elif self._trim:
            # A power of two keeps later calls on the result from recompiling.
            room = 1 << (int(np.asarray(part._codes)[:, COUNT].max()) - 1).bit_length()
            if room < part._coefficients.shape[1]:
                coefficients, offsets = part._coefficients[:, :room], part._offsets[:, : room + 1]
                part = dataclasses.replace(
                    part, _coefficients=coefficients.copy(), _offsets=offsets.copy()
                )
        self._parts.append((members, part))
        self.count += len(members)

    def whole(self) -> Report:
        """The members in their order."""
        first = self._parts[0][1]
        columns = zip(*(jax.tree.leaves(part) for _, part in self._parts), strict=True)
        shapes = [
            (self._size, *map(max, zip(*(x.shape[1:] for x in each), strict=True)))
            for each in columns
        ]
        if first._coefficients is not None:
            shapes[0] = (*shapes[0][:2], max(self._terms, shapes[0][2]), shapes[0][3])
        leaves = self._filled(shapes) if self._on_host else self._joined(shapes)
        uncommitted = self._device == jax.local_devices()[0]
        whole = jax.tree.unflatten(jax.tree.structure(first), leaves)
        return jax.device_put(whole, None if uncommitted else self._device, may_alias=True)

    def _filled(self, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
        """Zeros that are never written take no memory, and each part is freed when used."""
        first = jax.tree.leaves(self._parts[0][1])
        leaves = [_aligned_zeros(shape, x.dtype) for shape, x in zip(shapes, first, strict=True)]
        while self._parts:
            members, part = self._parts.pop()
            rows = slice(members[0], members[-1] + 1) if np.ptp(members) < len(members) else members
            for leaf, values in zip(leaves, jax.tree.leaves(part), strict=True):
                leaf[(rows, *map(slice, values.shape[1:]))] = values
            if part._offsets is not None:
                leaves[1][rows, part._offsets.shape[1] :] = part._offsets[:, -1:]
        return leaves

    def _joined(self, shapes: list[tuple[int, ...]]) -> list[Any]:
        def widened(part: Report) -> list[Any]:
            def pad(x: Any, shape: tuple[int, ...]) -> Any:
                margins = [(0, 0), *((0, n) for n in np.subtract(shape[1:], x.shape[1:]))]
                return jnp.pad(x, margins, mode="edge" if x is part._offsets else "constant")

            return list(map(pad, jax.tree.leaves(part), shapes))

        order = np.argsort(np.concatenate([members for members, _ in self._parts]))
        columns = zip(*(widened(part) for _, part in self._parts), strict=True)
        return [jnp.concatenate(each)[order] for each in columns]


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
