"""A guard for users' functions against a fault in the compiler. No value changes.

In jaxlib 0.9, XLA's algebraic simplifier miscompiles a cumulative sum, product or extremum of a
padded array. `zeros(5).at[2].set(x)` is such an array, and so is the transpose of an index. A
barrier on each side of the operation hides the padding.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax

from .jaxprs import interpret, is_jaxpr, opened, primitives_in, rebind

_CUMULATIVE = frozenset({"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"})
_FAULTY = jaxlib.__version__.startswith("0.9.")


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, safe to compile and to differentiate."""
    if not _FAULTY:
        return function

    def replay(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _replay(traced, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return replay


def _replay(traced: Any, *arguments: Any) -> list[Array]:
    return [jnp.asarray(result) for result in interpret(traced, arguments, _apply)]


def _apply(step: Any, operands: list[Any]) -> list[Array]:
    if step.primitive.name in _CUMULATIVE:
        return lax.optimization_barrier(rebind(step, *lax.optimization_barrier(operands)))
    if step.primitive.name == "custom_jvp_call":
        return _with_guarded_rule(step, operands)
    if not _CUMULATIVE.isdisjoint(primitives_in(step)):
        step = step.replace(params={name: _inside(value) for name, value in step.params.items()})
    return rebind(step, *operands)


def _inside(parameter: Any) -> Any:
    """A step's parameter, with any jaxpr in it guarded."""
    if type(parameter) is tuple:
        return tuple(map(_inside, parameter))
    if not is_jaxpr(parameter):
        return parameter
    inputs = [variable.aval for variable in parameter.invars]
    traced = jax.make_jaxpr(lambda *operands: _replay(parameter, *operands))(*inputs)
    return traced if hasattr(parameter, "consts") else opened(traced)


def _with_guarded_rule(step: Any, operands: list[Any]) -> list[Array]:
    """A custom rule is traced only when it is needed, so it must be guarded then."""

    @jax.custom_jvp
    def call(*operands: Any) -> list[Array]:
        return _replay(step.params["call_jaxpr"], *operands)

    def rule(primals: Any, tangents: Any) -> Any:
        zero_type = jax.custom_derivatives.SymbolicZero
        nonzero_tangents = {i: x for i, x in enumerate(tangents) if not isinstance(x, zero_type)}

        def original(primals: Any, nonzero_tangents: dict[int, Array]) -> Any:
            def at(values: dict[int, Array]) -> list[Array]:
                return rebind(step, *(values.get(i, x) for i, x in enumerate(primals)))

            return jax.jvp(at, ({i: primals[i] for i in nonzero_tangents},), (nonzero_tangents,))

        results, slopes = guarded(original)(primals, nonzero_tangents)
        return results, slopes

    if not all(jnp.issubdtype(variable.aval.dtype, np.inexact) for variable in step.outvars):
        return rebind(step, *operands)
    call.defjvp(rule, symbolic_zeros=True)
    return call(*operands)
