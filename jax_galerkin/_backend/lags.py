"""Gives a kernel its lag t - s exactly.

At t = 1e6, the difference of two times has an error of 1e-10, which ruins a kernel that varies over
1e-3. The solver knows the lag to full relative precision. So where a traced kernel subtracts its
two arguments, even as far apart as in 1 + t - s, they are replaced by that lag. A kernel that has
no other use for them is a convolution.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .jaxprs import interpret, rebind

Kernel = Callable[[Array, Array, Array], Array]
_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}  # of the operands of these steps


class _Sum(NamedTuple):
    """A value that is `of_t` times t, plus `of_s` times s, plus some `rest`."""

    value: Any
    of_t: int = 0
    of_s: int = 0
    rest: Any = None  # None for zero


def with_exact_lag(kernel: Callable[[Array, Array], Array], time: jax.ShapeDtypeStruct) -> Kernel:
    """The kernel as a function of (t, s, lag)."""
    traced = jax.make_jaxpr(kernel)(time, time)

    def evaluate(t: Array, s: Array, lag: Array) -> Array:
        def apply(step: Any, operands: list[_Sum]) -> list[_Sum]:
            results = rebind(step, *(x.value for x in operands))
            signs = _SIGNS.get(step.primitive.name)
            terms = list(zip(signs, operands, strict=True)) if signs else []
            of_t = sum(sign * x.of_t for sign, x in terms)
            of_s = sum(sign * x.of_s for sign, x in terms)
            if not (of_t or of_s):
                return list(map(_plain, results))
            rests = [sign * x.rest for sign, x in terms if x.rest is not None]
            rest = sum(rests[1:], rests[0]) if rests else None
            if of_t != -of_s:
                return [_Sum(results[0], of_t, of_s, rest)]
            return [_plain(of_t * lag if rest is None else of_t * lag + rest)]

        (result,) = interpret(traced, [_Sum(t, of_t=1), _Sum(s, of_s=1)], apply, _plain)
        return jnp.asarray(result.value)

    return evaluate


def _plain(value: Any) -> _Sum:
    return _Sum(value, rest=value)


def arguments_used(function: Callable[..., Array], *examples: Any) -> list[bool]:
    """For each argument, whether the result depends on it."""

    def spread(step: Any, sources: list[frozenset[int]]) -> list[frozenset[int]]:
        return [frozenset().union(*sources)] * len(step.outvars)

    each = [frozenset([place]) for place in range(len(examples))]
    (used,) = interpret(jax.make_jaxpr(function)(*examples), each, spread, lambda _: frozenset())
    return [place in used for place in range(len(examples))]
