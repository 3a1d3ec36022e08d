"""The nonlinear and fractional forms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gamma

from .._equation.status import Status
from .blocks import Form, constant, matrices, memory_shape, negated, placed, stacked, vector
from .functions import Datum, Reader


def hammerstein(read: Reader, kernel: Any, rhs: Any, nonlinearity: Any) -> Form:
    """y = f + ∫ k g."""
    given = read.function("rhs", rhs)
    f = vector(given)
    g = _integrand(read, nonlinearity, given.shape)
    terms = matrices(read.kernel("kernel", kernel), f, g)
    return Form(negated(terms), f.shape[0], not given.shape, rhs=f, nonlinearity=g)


def nonlinear(read: Reader, local: Any, kernel: Any, nonlinearity: Any, guess: Any) -> Form:
    given = read.function("guess", guess)
    start = vector(given)
    F = _of_y(read, "local", local, given.shape, start)
    g = _integrand(read, nonlinearity, given.shape)
    terms = matrices(read.kernel("kernel", kernel), F, g)
    return Form(terms, F.shape[0], not given.shape, local=F, nonlinearity=g, guess=start.evaluate())


def with_memory(read: Reader, rate: Any, kernel: Any, nonlinearity: Any, y0: Any) -> Form:
    """With the memory m as more unknowns: y = y0 + ∫ rate and m = ∫ k g."""
    given = read.function("y0", y0)
    start, terms = vector(given), read.kernel("kernel", kernel)
    g = _integrand(read, nonlinearity, given.shape)
    m_shape = memory_shape(terms[0].shape, g.shape)
    memory = vector(Datum("m", lambda t: jnp.zeros(m_shape, jnp.int8), m_shape))
    slope = vector(read.function("rate", rate), start)

    r, size = start.shape[0], start.shape[0] + memory.shape[0]

    def integrands(s: Array, state: Array) -> Array:
        y, m = state[:r].reshape(given.shape), state[r:].reshape(m_shape)
        return jnp.concatenate([slope.evaluate(s, y, m), g.evaluate(s, state[:r])])

    shape = (size, r + g.shape[0])
    terms = placed([constant(np.eye(r))], 0, 0, shape) + placed(
        matrices(terms, memory, g), r, r, shape
    )
    return Form(
        kernel=negated(terms),
        shown=r,
        scalar=not given.shape,
        rhs=stacked(start._replace(evaluate=lambda t: start.evaluate()), memory),
        nonlinearity=Datum("rate", integrands, shape[1:]),
    )


def caputo(
    read: Reader, order: Any, rate: Any, y0: Any, dy0: Any, constraint: Any, t0: Array
) -> Form:
    """y = y0 + (t - t0) dy0 + ∫ (t - s)^(order - 1) rate / Γ(order), and 0 = constraint."""
    given = read.function("y0", y0)
    start = vector(given)
    g = _of_y(read, "rate", rate, given.shape, start if constraint is None else None)
    r, d = start.shape[0], g.shape[0]
    orders = read.real_value("order", order, most_axes=1).reshape(-1)
    if len(orders) not in (1, d):
        raise ValueError(
            f"`order` has {len(orders)} entries, but `rate` gives {d}. Give one order, or one for "
            "each differential component."
        )
    read.require((orders > 0) & (orders < 2), Status.BAD_ORDER)

    value = start.evaluate()[:d]
    slope = None if dy0 is None else jnp.where(orders > 1, _first_slopes(read, dy0, d, r), 0)
    f = Datum("y0", lambda t: value if slope is None else value + (t - t0) * slope, (d,))
    weights = -jnp.eye(r, d, dtype=read.real) / gamma(orders)
    alpha = 1 - (orders if len(orders) == 1 else jnp.pad(orders, (0, r - d), constant_values=1))
    term = Datum("order", lambda *_: weights, (r, d), True, alpha[:, None])
    if constraint is None:
        return Form([term], r, not given.shape, rhs=f, nonlinearity=g)

    rest = _of_y(read, "constraint", constraint, given.shape)
    if d + rest.shape[0] != r:
        raise ValueError(
            f"`rate` gives {d} values and `constraint` {rest.shape[0]}, but `y0` has {r}. The "
            "constraint must determine the components that follow those of `rate`, and `y0` must "
            "hold a guess for each of them."
        )
    F = stacked(Datum("rate", lambda t, y: y[:d] - f.evaluate(t), (d,)), rest)
    return Form([term], r, False, local=F, nonlinearity=g, guess=start.evaluate())


def _first_slopes(read: Reader, dy0: Any, differential: int, size: int) -> Array:
    slopes = read.function("dy0", dy0).evaluate()
    if slopes.shape not in ((), (differential,), (size,)):
        raise ValueError(
            f"`dy0` has shape {slopes.shape}. Give one number, or one for each of the "
            f"{differential} differential components. Those of order 1 or less ignore theirs."
        )
    return slopes[:differential] if slopes.ndim else slopes


def _integrand(read: Reader, nonlinearity: Any, shape: tuple[int, ...]) -> Datum:
    """g, which is y itself for None."""
    if nonlinearity is None:
        return vector(Datum("nonlinearity", lambda s, y: y, shape))
    return _of_y(read, "nonlinearity", nonlinearity, shape)


def _of_y(
    read: Reader, name: str, value: Any, shape: tuple[int, ...], like: Datum | None = None
) -> Datum:
    """A function of a time and y, which it takes in the user's `shape`, as one of the vector y."""
    datum = vector(read.function(name, value), like)
    return datum._replace(evaluate=lambda t, y: datum.evaluate(t, y.reshape(shape)))
