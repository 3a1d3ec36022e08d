"""The functions that a history keeps of each element.

They are stacked as columns, so that one product integrates them all. Each scheme's own g comes
first among its columns.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._element.discretisation import Discretisation

_ROUNDING_RESPONSES = 2


class Carried(NamedTuple):
    """The auditor's g, and its responses to small changes. A march has only those that it needs."""

    g: Array
    rounding: Array  # it keeps an axis of responses
    shared_error: Array | None  # to the errors that both solves make alike
    earlier_errors: Array | None  # to those of earlier elements, under local control
    tangent: Array | None  # to a move along the probe

    @staticmethod
    def of(system: Discretisation, stack: Array, axis: int = 0) -> "Carried":
        start, parts = 0, {}
        for name, count in _counts(system).items():
            part = lax.slice_in_dim(stack, start, start + count, axis=axis)
            parts[name], start = jnp.squeeze(part, axis) if count == 1 else part, start + count
        return Carried(**dict.fromkeys(Carried._fields) | parts)  # type: ignore[arg-type]

    def stacked(self) -> Array:
        parts = [x for x in self if x is not None]
        return jnp.concatenate([x if x is self.rounding else x[None] for x in parts])


class Columns(NamedTuple):
    """Without an audit there is only the first."""

    main: Array  # the main solve's g, as a stack of one
    carried: Array | None = None  # a stack of `Carried`
    size: Array | None = None  # |g| of the auditor

    @staticmethod
    def of(system: Discretisation, stack: Array, axis: int = 0) -> "Columns":
        if not system.method.audited:
            return Columns(stack)
        main, carried, size = jnp.split(stack, [1, column_count(system) - 1], axis)
        return Columns(main, carried, jnp.squeeze(size, axis))

    @property
    def of_each_scheme(self) -> list[Array]:
        return [x for x in (self.main, self.carried) if x is not None]

    @property
    def audited_g(self) -> Array:
        assert self.carried is not None
        return self.carried[0]

    def stacked(self) -> Array:
        return jnp.concatenate(
            self.of_each_scheme + ([] if self.size is None else [self.size[None]])
        )


def carried_count(system: Discretisation) -> int:
    return sum(_counts(system).values())


def column_count(system: Discretisation) -> int:
    return carried_count(system) + 2 if system.method.audited else 1


def _counts(system: Discretisation) -> dict[str, int]:
    counts = {
        "g": 1,
        "rounding": _ROUNDING_RESPONSES,
        "shared_error": int(system.follows_shared_errors),
        "earlier_errors": int(system.local_control),
        "tangent": int(system.probe is not None),
    }
    return {name: count for name, count in counts.items() if count}


def only(system: Discretisation, name: str, values: Array) -> Array:
    """A stack of `Carried` that is zero but for the field with this name."""
    names = np.repeat(list(_counts(system)), list(_counts(system).values()))
    return (names == name).reshape(-1, *[1] * values.ndim) * values[None]
