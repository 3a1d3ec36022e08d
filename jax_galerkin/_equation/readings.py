"""What the operations of an equation's functions say of them, and their levels along a line."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.lags import arguments_used
from .._backend.tracing import Closure
from .._trace.levels import Levels
from .._trace.reading import Course, Reading
from .equation import Equation

_INTERPOLATION_ROUNDINGS = 16  # the noise in y between its nodes


def of_integrand(equation: Equation) -> Reading:
    """The reading of g, as a function of t and y."""
    return _of_time_and_y(equation, [equation.nonlinearity])


def of_pointwise_data(equation: Equation, order: int) -> Reading:
    """The reading of F. If a constraint is differentiated, k(t, t) g is part of it."""

    def of_time(function: Any) -> Any:
        return (lambda t, y: function(t)) if isinstance(function, Closure) else None

    functions = [equation.local, of_time(equation.rhs), of_time(equation.A)]
    if order:
        zero = jnp.zeros((), equation.real)
        functions += [lambda t, y, k=term.kernel: k(t, t, zero) for term in equation.terms]
        functions.append(equation.nonlinearity)
    return _of_time_and_y(equation, functions)


def of_kernel(
    equation: Equation, number: int, *, t: bool = False, s: bool = False, lag: bool = False
) -> Reading:
    """The reading of one term, along a line on which the named arguments move."""
    courses = [Course.STRAIGHT if moves else Course.FIXED for moves in (t, s, lag)]
    time = jax.ShapeDtypeStruct((), equation.real)
    return Reading.of(equation.terms[number].kernel, courses, time, time, time)


def may_break(equation: Equation) -> bool:
    """Whether the data could have a jump or a kink along t, or a rise that is as steep."""
    return any(x.switches for x in _along_time(equation))


def may_be_rough(equation: Equation) -> bool:
    """Whether the data could break along t, or hide a pulse."""
    return any(x.rough for x in _along_time(equation))


def pointwise_data_vary(equation: Equation, order: int) -> bool:
    """Often F is only y less its initial value."""
    if equation.rhs is None or callable(equation.A) or order:
        return True
    return arguments_used(equation.rhs, equation.t0)[0]


def _along_time(equation: Equation) -> list[Reading]:
    kernels = [of_kernel(equation, i, t=True, s=True) for i in range(len(equation.terms))]
    return [*kernels, of_integrand(equation), of_pointwise_data(equation, 0)]


def levels_along_path(reading: Reading, phase: Array | None, t: Array, y: Array) -> Levels:
    """y is (r, len(t)). It is interpolated, so it is rounded by a share of its largest value."""
    if phase is not None:
        signs = jnp.sin(phase * jnp.arange(1, len(y) + 1, dtype=reading.real))[:, None]
        y += (
            _INTERPOLATION_ROUNDINGS
            * np.finfo(reading.real).eps
            * signs
            * jnp.abs(y).max(axis=-1, keepdims=True)
        )
    return jax.vmap(lambda t, y: reading.levels(phase, t, y), (0, 1), 1)(t, y)


def levels_along_lines(reading: Reading, phase: Array | None, *arguments: Array) -> Levels:
    """A kernel's arguments broadcast to (lines, points)."""
    shape = np.broadcast_shapes(*(x.shape for x in arguments))
    flat = [jnp.broadcast_to(x, shape).ravel() for x in arguments]
    levels = jax.vmap(lambda *x: reading.levels(phase, *x), out_axes=1)(*flat)
    return jax.tree.map(lambda x: x.reshape(-1, shape[-1]), levels)


def _of_time_and_y(equation: Equation, functions: list[Any]) -> Reading:
    def together(t: Array, y: Array) -> list[Array]:
        return [function(t, y) for function in functions if function is not None]

    time = jax.ShapeDtypeStruct((), equation.real)
    y = jax.ShapeDtypeStruct((equation.size,), equation.dtype)
    return Reading.of(together, [Course.STRAIGHT, Course.WITH_Y], time, y)
