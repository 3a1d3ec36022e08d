"""The nonlinear and fractional forms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.elementary import inverse_gamma
from .._equation.status import Status
from .blocks import (
    Form,
    constant,
    is_scalar,
    matrices,
    memory_shape,
    negated,
    placed,
    reshaped,
    stacked,
    vector,
)
from .functions import Datum, Reader

# At most this many products of k and g for each component of y. With more, the kernel itself is of
# size r².
_MOST_PRODUCTS = 8


def hammerstein(read: Reader, kernel: Any, rhs: Any, nonlinearity: Any) -> Form:
    """y = f + ∫ k g."""
    given = read.function("rhs", rhs)
    f = vector(given)
    g = _integrand(read, nonlinearity, given.shape)
    terms, runs = read.kernel("kernel", kernel), None
    if read.large and is_scalar(terms) and g.shape == f.shape:
        terms, runs = [reshaped(term, (1, 1)) for term in terms], f.shape
    else:
        terms = matrices(terms, f, g)
    return Form(negated(terms), f.shape[0], not given.shape, rhs=f, nonlinearity=g, runs=runs)


def nonlinear(read: Reader, local: Any, kernel: Any, nonlinearity: Any, guess: Any) -> Form:
    given = read.function("guess", guess)
    start = vector(given)
    F = _of_y(read, "local", local, given.shape, start)
    g = _integrand(read, nonlinearity, given.shape)
    terms = matrices(read.kernel("kernel", kernel), F, g)
    return Form(terms, F.shape[0], not given.shape, local=F, nonlinearity=g, guess=start.evaluate())


def with_memory(read: Reader, rate: Any, kernel: Any, nonlinearity: Any, y0: Any) -> Form:
    given, terms = read.function("y0", y0), read.kernel("kernel", kernel)
    g = _integrand(read, nonlinearity, given.shape)
    return memory_form(read, given, vector(read.function("rate", rate), vector(given)), terms, g)


def memory_form(read: Reader, y0: Datum, rate: Datum, terms: list[Datum], g: Datum) -> Form:
    """With the memory m as more unknowns: y = y0 + ∫ rate and m = ∫ k g.

    The kernel of a large system must be diagonal. So if k is a small matrix, each product of an
    entry of k and one of g is an unknown, and m is their sum.
    """
    start, m_shape = vector(y0), memory_shape([term.shape for term in terms], g.shape)
    (r,), (q,), memory = start.shape, g.shape, vector(_zeros(m_shape))
    p, copies = memory.shape[0], 1
    runs: tuple[int, ...] | None = None
    if read.large and is_scalar(terms):
        terms, runs = [reshaped(term, (1, 1)) for term in terms], (r, q)
    elif read.large and p * q <= _MOST_PRODUCTS * r:
        terms = [reshaped(term, (p * q, 1)) for term in matrices(terms, memory, g)]
        memory, copies, runs = _zeros((p * q,)), p, (r, *[1] * (p * q))

    def integrands(s: Array, state: Array) -> Array:
        y, m = state[:r].reshape(y0.shape), state[r:].reshape(*m_shape, -1).sum(axis=-1)
        return jnp.concatenate([rate.evaluate(s, y, m), jnp.tile(g.evaluate(s, state[:r]), copies)])

    if runs is None:
        shape, terms = (r + p, r + q), matrices(terms, memory, g)
        terms = placed([constant(np.eye(r))], 0, 0, shape) + placed(terms, r, r, shape)
    else:
        shape = (len(runs), 1)
        terms = placed([constant(np.eye(1))], 0, 0, shape) + placed(terms, 1, 0, shape)
    return Form(
        kernel=negated(terms),
        user_size=r,
        scalar=not y0.shape,
        rhs=stacked(start._replace(evaluate=lambda t: start.evaluate()), memory),
        nonlinearity=Datum("rate", integrands, (r + copies * q,)),
        runs=runs,
    )


def _zeros(shape: tuple[int, ...]) -> Datum:
    return Datum("m", lambda t: jnp.zeros(shape, jnp.int8), shape)


def caputo(
    read: Reader, order: Any, rate: Any, y0: Any, dy0: Any, constraint: Any, t0: Array
) -> Form:
    """y = y0 + (t - t0) dy0 + ∫ (t - s)^(order - 1) rate / Γ(order), and 0 = constraint."""
    given = read.function("y0", y0)
    start = vector(given)
    g = _of_y(read, "rate", rate, given.shape, start if constraint is None else None)
    r, d = start.shape[0], g.shape[0]
    orders = read_orders(read, order, d)
    read.require((orders > 0) & (orders < 2), Status.BAD_ORDER)

    value = start.evaluate()[:d]
    slope = None if dy0 is None else jnp.where(orders > 1, _first_slopes(read, dy0, d, r), 0)
    f = Datum("y0", lambda t: value if slope is None else value + (t - t0) * slope, (d,))
    if read.large and constraint is None:
        term = derivative_kernel(read, orders, d, (len(orders), 1), diagonal=True)
        runs = (r // len(orders),) * len(orders)
        return Form([term], r, scalar=False, rhs=f, nonlinearity=g, runs=runs)

    term = derivative_kernel(read, orders, d, (r, d), diagonal=False)
    if constraint is None:
        return Form([term], r, not given.shape, rhs=f, nonlinearity=g, stiff=True)

    rest = _of_y(read, "constraint", constraint, given.shape)
    if d + rest.shape[0] != r:
        raise ValueError(
            f"`rate` gives {d} values and `constraint` {rest.shape[0]}, but `y0` has {r}. The "
            "constraint must determine the components that follow those of `rate`, and `y0` must "
            "hold a guess for each of them."
        )
    F = stacked(Datum("rate", lambda t, y: y[:d] - f.evaluate(t), (d,)), rest)
    return Form(
        [term], r, scalar=False, local=F, nonlinearity=g, guess=start.evaluate(), stiff=True
    )


def read_orders(read: Reader, order: Any, rates: int) -> Array:
    orders = read.real_value("order", order, most_axes=1).reshape(-1)
    if len(orders) not in (1, rates):
        raise ValueError(
            f"`order` has {len(orders)} entries, but `rate` gives {rates}. Give one order, or one "
            "for each differential component."
        )
    return orders


def derivative_kernel(
    read: Reader, orders: Array, rates: int, shape: tuple[int, int], *, diagonal: bool
) -> Datum:
    """-(t - s)^(order - 1) / Γ(order) on the leading `rates` integrands, and zero elsewhere."""
    factors = -(np.ones(len(orders), read.real) if read.ordinary else inverse_gamma(orders))
    block = factors[:, None] if diagonal else jnp.diag(jnp.broadcast_to(factors, rates))
    weights = jnp.pad(block, [(0, shape[0] - len(block)), (0, shape[1] - block.shape[1])])
    if len(orders) > 1:
        orders = jnp.pad(orders, (0, shape[0] - len(orders)), constant_values=1)
    alpha = None if read.ordinary else 1 - orders[:, None]
    return Datum(name="order", evaluate=lambda *_: weights, shape=shape, constant=True, alpha=alpha)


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
    read: Reader, name: str, value: Any, shape: tuple[int, ...], reference: Datum | None = None
) -> Datum:
    """A function of a time and y, which it takes in the user's `shape`, as one of the vector y."""
    datum = vector(read.function(name, value), reference)
    return datum._replace(evaluate=lambda t, y: datum.evaluate(t, y.reshape(shape)))
