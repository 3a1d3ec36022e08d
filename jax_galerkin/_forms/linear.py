"""The linear forms."""

from typing import Any

import numpy as np

from .blocks import (
    Form,
    constant,
    is_scalar,
    matrices,
    matrix,
    negated,
    placed,
    stacked,
    summed,
    vector,
)
from .functions import Datum, Reader
from .nonlinear import hammerstein, memory_form


def general(read: Reader, A: Any, kernel: Any, rhs: Any) -> Form:
    return _linear(read, read.function("A", A), kernel, rhs)


def second_kind(read: Reader, kernel: Any, rhs: Any) -> Form:
    if read.large and is_scalar(read.kernel("kernel", kernel)):
        return hammerstein(read, kernel, rhs, None)
    form = _linear(read, None, kernel, rhs)
    return form._replace(kernel=negated(form.kernel))


def first_kind(read: Reader, kernel: Any, rhs: Any) -> Form:
    form = _linear(read, None, kernel, rhs)
    return form._replace(A=constant(np.zeros((form.user_size, form.user_size))))


def _linear(read: Reader, A: Datum | None, kernel: Any, rhs: Any) -> Form:
    terms, given = read.kernel("kernel", kernel), read.function("rhs", rhs)
    f, scalar = vector(given), not (given.shape or any(term.shape for term in terms))
    A = None if A is None else matrix(A, f, f)
    return Form(matrices(terms, f, f), f.shape[0], scalar, A=A, rhs=f)


def semi_explicit(read: Reader, f1: Any, f2: Any, **kernels: Any) -> Form:
    parts = [vector(read.function(name, f)) for name, f in (("f1", f1), ("f2", f2))]
    sizes = [part.shape[0] for part in parts]
    r, terms = sum(sizes), []
    for i, j in np.ndindex(2, 2):
        name = f"k{i + 1}{j + 1}"
        block = matrices(read.kernel(name, kernels[name]), parts[i], parts[j])
        terms += placed(block, i * sizes[0], j * sizes[0], (r, r))
    A = constant(np.diag(np.repeat([1, 0], sizes)))
    return Form(negated(terms), r, scalar=False, A=A, rhs=stacked(*parts))


def integro_differential(read: Reader, B: Any, kernel: Any, rhs: Any, y0: Any) -> Form:
    """With v = y' as more unknowns: y - ∫ v = y0 and v - B y - ∫ k y = f."""
    given, f = read.function("y0", y0), read.function("rhs", rhs)
    terms, start = read.kernel("kernel", kernel), vector(given)
    r = start.shape[0]
    if read.large and is_scalar(terms):
        slopes, source = matrix(read.function("B", B), start, start), vector(f, start)
        rate = Datum("B", lambda t, y, m: slopes.evaluate(t) @ y + source.evaluate(t) + m, (r,))
        return memory_form(read, given, rate, terms, Datum("y", lambda s, y: y, (r,)))
    shape = (2 * r, 2 * r)
    coupling = negated(placed([matrix(read.function("B", B), start, start)], r, 0, shape))
    integrals = placed([constant(np.eye(r))], 0, r, shape)
    integrals += placed(matrices(terms, start, start), r, 0, shape)
    return Form(
        kernel=negated(integrals),
        user_size=r,
        scalar=not (given.shape or f.shape or any(term.shape for term in terms)),
        A=summed([constant(np.eye(2 * r)), *coupling]),
        rhs=stacked(start._replace(evaluate=lambda t: start.evaluate()), vector(f, start)),
    )
