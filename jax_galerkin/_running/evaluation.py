"""The values of a finished solve, or of a family, at any times."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

from .._backend.sharding import callers_mesh, with_auto_axes
from .._galerkin.piecewise import evaluate
from .report import COUNT, END, START, START_REMAINDER, Report


@functools.partial(jax.jit, static_argnames="slope")
def values_of(report: Report, t: Array, remainder: Array | None, slope: bool) -> Array:
    def one(member: Report, t: Array, remainder: Array | None) -> Array:
        t0, t1 = member._times[START], member._times[END]
        start_remainder = member._times[START_REMAINDER].sum()
        values = evaluate(
            member._coefficients,
            member._offsets,
            count=member._codes[COUNT],
            t0=t0,
            t1=t1,
            t=t,
            remainder=None if remainder is None else remainder - start_remainder,
            slope=slope,
        )
        return values[..., 0] if member._scalar else values

    for _ in report._codes.shape[:-1]:
        one = jax.vmap(one, (0, None, None))
    members, times = (tuple(jax.typeof(x).sharding.spec) for x in (report._codes, t))
    layout = PartitionSpec(*members[:-1], *times)
    return with_auto_axes(one, callers_mesh((report, t)), layout)(report, t, remainder)


def at_times(report: Report, ts: Any, remainder: Any) -> Report:
    """With values in place of coefficients. It keeps its mesh, which a family may share."""
    ts, ys = _times_and_values(report, ts, remainder)
    return dataclasses.replace(report, _coefficients=None, _ts=ts, _ys=ys)


@jax.jit
def _times_and_values(report: Report, ts: Any, remainder: Any) -> tuple[Array, Array]:
    ts = jnp.asarray(ts, report._times.dtype)
    return ts, values_of(report, ts, remainder, slope=False)
