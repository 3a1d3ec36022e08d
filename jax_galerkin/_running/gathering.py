"""Putting the parts of an eager sweep together as one `Report`."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.tracing import shapes_of
from .._families.chunks import stored_in
from .report import COUNT, Report

_ALIGNMENT = 64  # bytes; JAX takes over a CPU array that is so aligned without copying it


class _Part(NamedTuple):
    members: Any  # one for each row of the report
    kept: Any
    report: Report


class Gathering:
    """Parts may differ in their numbers of elements and in n. The whole is padded to the largest.

    For a CPU they are kept in NumPy. On an accelerator they stay where they are, with the rows that
    are not kept, since each new count of rows would compile programs of its own.
    """

    def __init__(self, size: int, terms: int, device: Any, trim: bool) -> None:
        self._size, self._terms, self._device, self._trim = size, terms, device, trim
        self._on_host, self.count = device.platform == "cpu", 0
        self._parts: list[_Part] = []

    def add_one(self, member: int, report: Report) -> None:
        self.add(np.array([member]), jax.tree.map(lambda x: np.asarray(x)[None], report), True)

    def add(self, members: np.ndarray, report: Report, kept: np.ndarray | bool) -> None:
        """The rows of the report are those of `members`."""
        kept = np.broadcast_to(kept, members.shape)
        if not kept.any():
            return
        if self._on_host:
            rows = slice(None) if kept.all() else np.flatnonzero(kept)
            report = jax.tree.map(lambda x: np.asarray(x)[rows], report)
            members, kept = members[rows], kept[rows]
        else:
            report = jax.device_put(report, self._device)
        self._parts.append(_Part(members, kept, self._trimmed(report, kept)))
        self.count += int(np.count_nonzero(kept))

    def whole(self) -> Report:
        """The members in their order."""
        first = shapes_of(self._parts[0].report)
        columns = zip(*(jax.tree.leaves(part.report) for part in self._parts), strict=True)
        shapes = [
            (self._size, *map(max, zip(*(x.shape[1:] for x in each), strict=True)))
            for each in columns
        ]
        if first._coefficients is not None:
            shapes[0] = (*shapes[0][:2], max(self._terms, shapes[0][2]), shapes[0][3])
        zeros = _aligned_zeros if self._on_host else jnp.zeros
        with jax.default_device(self._device):
            leaves = map(zeros, shapes, [x.dtype for x in jax.tree.leaves(first)])
            whole = jax.tree.unflatten(jax.tree.structure(first), leaves)
        while self._parts:  # each part is freed when it has been used
            whole = (_filled if self._on_host else _stored)(whole, self._parts.pop())
        # A program that is reused gives back the facts of the first family that it saw.
        whole = dataclasses.replace(whole, _facts=first._facts)
        uncommitted = self._device == jax.local_devices()[0]
        return jax.device_put(whole, None if uncommitted else self._device, may_alias=True)

    def _trimmed(self, report: Report, kept: np.ndarray) -> Report:
        if report._coefficients is None:
            return dataclasses.replace(report, _offsets=None)
        if not self._trim:
            return report
        # A power of two keeps later calls on the result from recompiling.
        room = 1 << (int(np.asarray(report._codes)[kept, COUNT].max()) - 1).bit_length()
        if room >= report._coefficients.shape[1]:
            return report
        coefficients, offsets = report._coefficients[:, :room], report._offsets[:, : room + 1]
        return dataclasses.replace(
            report, _coefficients=coefficients.copy(), _offsets=offsets.copy()
        )


def _filled(whole: Report, part: _Part) -> Report:
    """In NumPy, where zeros that are never written take no memory."""
    members, offsets = part.members, part.report._offsets
    rows = slice(members[0], members[-1] + 1) if np.ptp(members) < len(members) else members
    for leaf, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part.report), strict=True):
        leaf[(rows, *map(slice, values.shape[1:]))] = values
    if offsets is not None:
        whole._offsets[rows, offsets.shape[1] :] = offsets[:, -1:]
    return whole


@functools.partial(jax.jit, donate_argnums=0)
def _stored(whole: Report, part: _Part) -> Report:
    report = part.report
    if report._offsets is not None:
        margins = [(0, 0), (0, whole._offsets.shape[1] - report._offsets.shape[1])]
        report = dataclasses.replace(report, _offsets=jnp.pad(report._offsets, margins, "edge"))
    return jax.tree.map(lambda x, rows: stored_in(x, part.members, part.kept, rows), whole, report)


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
