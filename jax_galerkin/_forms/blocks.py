"""Checking the shapes of a problem's parts, and building larger parts from them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._equation.equation import Lookups
from .functions import Datum


class Form(NamedTuple):
    """F(t, y) + ∫ k g(s, y) ds = 0, as in `Equation`. Each datum has its full shape."""

    kernel: list[Datum]
    user_size: int
    scalar: bool
    A: Datum | None = None
    rhs: Datum | None = None
    local: Datum | None = None
    nonlinearity: Datum | None = None
    guess: Array | None = None
    paired: bool = False
    vanishing: int = 0
    runs: tuple[int, ...] | None = None
    stiff: bool = False
    lookups: Lookups | None = None


def vector(datum: Datum, reference: Datum | None = None) -> Datum:
    """A datum with one value for each equation: as many as `reference` has, if it is given."""
    return reshaped(datum, (length_of(datum.name, datum.shape, reference),))


def length_of(name: str, shape: tuple[int, ...], reference: Datum | None = None) -> int:
    """The length of a datum that must be a vector or a scalar."""
    length = shape[0] if shape else 1
    if len(shape) > 1:
        raise ValueError(
            f"`{name}` has shape {shape}. It must give a vector, with one value for each equation, "
            "or a scalar. If the unknown is a grid or a matrix, flatten it with ravel(), and "
            "reshape it inside your functions. If the columns are separate problems, put them in "
            "`args` and use solve_batch or jax.vmap."
        )
    if length == 0 or (reference is not None and length != reference.shape[0]):
        wanted = "r" if reference is None else reference.shape[0]
        example = "" if reference is None else f", like `{reference.name}`"
        remedy = ""
        if reference is not None and wanted == 1 < length:
            remedy = f" For {length} equations, give `{reference.name}` {length} values too."
        raise ValueError(
            f"`{name}` has shape {shape}. It must give one value for each equation: "
            f"shape ({wanted},){example}, or a scalar for a single equation.{remedy}"
        )
    return length


def memory_shape(kernels: list[tuple[int, ...]], g: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of k g, from those of the kernel's terms and of g."""
    single = g in ((), (1,))
    kernel = kernels[0] if single else max(kernels, key=len)
    if single and len(kernel) == 1:
        return kernel
    if not (single or kernel):
        return g
    return kernel[:1] if len(kernel) > 1 else ()


def matrix(datum: Datum, rows: Datum, columns: Datum) -> Datum:
    shape = (rows.shape[0], columns.shape[0])
    thin = len(datum.shape) < 2 and min(shape) == 1 and np.prod(datum.shape) == max(shape)
    if datum.shape != shape and not thin:
        names = " and ".join(dict.fromkeys([f"`{rows.name}`", f"`{columns.name}`"]))
        raise ValueError(
            f"`{datum.name}` has shape {datum.shape}, but must have shape {shape} to match the "
            f"length of {names}. Give the full matrix; jnp.diag, jnp.eye and jnp.zeros build one."
        )
    return reshaped(datum, shape)


def is_scalar(terms: list[Datum]) -> bool:
    return not any(term.shape for term in terms)


def matrices(terms: list[Datum], rows: Datum, columns: Datum) -> list[Datum]:
    """The terms of a kernel. Where a square matrix is needed, a scalar multiplies the identity."""
    r = rows.shape[0]

    def full(term: Datum) -> Datum:
        if term.shape or r == 1 or r != columns.shape[0]:
            return matrix(term, rows, columns)
        return term.then(lambda k: jnp.where(jnp.eye(r, dtype=bool), k, 0), (r, r))

    return [full(term) for term in terms]


def reshaped(datum: Datum, shape: tuple[int, ...]) -> Datum:
    return datum.then(lambda x: x.reshape(shape), shape)


def negated(terms: list[Datum]) -> list[Datum]:
    return [term.then(lambda x: -1 * x, term.shape) for term in terms]


def constant(value: np.ndarray) -> Datum:
    """Small integers, which take on the type of whatever they meet."""
    return Datum(
        name="", evaluate=lambda *_: jnp.asarray(value, jnp.int8), shape=value.shape, constant=True
    )


def stacked(*parts: Datum) -> Datum:
    return parts[0]._replace(
        evaluate=lambda *x: jnp.concatenate([part.evaluate(*x) for part in parts]),
        shape=(sum(part.shape[0] for part in parts),),
        constant=all(part.constant for part in parts),
    )


def placed(terms: list[Datum], row: int, column: int, shape: tuple[int, int]) -> list[Datum]:
    """Each term as a block, with its corner at this place, of a matrix that is otherwise zero."""

    def one(term: Datum) -> Datum:
        corners = zip((row, column), term.shape, shape, strict=True)
        margins = [(before, whole - before - length) for before, length, whole in corners]
        return term.then(lambda x: jnp.pad(x, margins), shape)

    return [one(term) for term in terms]


def summed(parts: list[Datum]) -> Datum:
    return parts[0]._replace(
        evaluate=lambda *x: sum((part.evaluate(*x) for part in parts[1:]), parts[0].evaluate(*x)),
        constant=all(part.constant for part in parts),
    )
