"""An equation of the first kind, rewritten for Y(t) = ∫ y, which is bounded where y is not.

For a convolution, ∫ k y is the derivative of ∫ k Y. For another bounded kernel, by parts, it is
the derivative of ∫ k(s, s) Y(s) ds, less ∫ ∂k/∂s Y. With one more unknown z for that derivative,

    ∫ K Y - ∫ z = 0,    z - ∫ ∂k/∂s Y = f,

where K is k for a convolution, whose ∂k/∂s is then left out, and k(s, s) otherwise.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.lags import arguments_used
from .blocks import Form, constant, negated, placed, stacked
from .functions import Datum, Reader
from .linear import first_kind


def cumulative(read: Reader, kernel: Any, rhs: Any, t0: Array) -> Form:
    form = first_kind(read, kernel, rhs)
    assert form.rhs is not None
    r, times = form.user_size, [read.time] * 3
    general = [term for term in form.kernel if any(arguments_used(term.evaluate, *times)[:2])]
    if any(term.alpha is not None for term in general):
        raise ValueError(
            "`cumulative=True` needs a `kernel` that is bounded, or whose singular terms depend on "
            "t - s alone. Write such a term as WeaklySingular(Convolution(g), alpha). If it has a "
            "factor a(t) b(s), divide `rhs` by a(t) and solve for b y."
        )
    convolutions = [term for term in form.kernel if not any(term is x for x in general)]
    size = 2 * r + bool(general) * (1 + r)
    shape = (size, size)

    terms = placed([*convolutions, *(x for term in general for x in _at_ends(term))], 0, 0, shape)
    terms += negated(placed([constant(np.eye(r))], 0, r, shape))
    terms += negated(placed([_slope(term) for term in general], r, 0, shape))
    parts = [constant(np.zeros(r)), form.rhs]
    if general:
        # Autodiff misses a jump in s. So one more unknown is 1, and others are what ∫ ∂k/∂s falls
        # short of the change in k. They must vanish.
        weights = (1 + np.arange(r)[:, None] / (r + 0.7)).astype(read.real)
        slopes = [_slope(term).then(lambda k: k @ weights, (r, 1)) for term in general]
        terms += placed(slopes, 2 * r + 1, 2 * r, shape)
        change = Datum("", lambda t: sum(_change(x, t, t0) for x in general) @ weights[:, 0], (r,))
        parts += [constant(np.ones(1)), change]
    A = constant(np.diag(np.arange(size) >= r))
    return form._replace(kernel=terms, A=A, rhs=stacked(*parts), vanishing=bool(general) * r)


def _slope(term: Datum) -> Datum:
    def evaluate(t: Array, s: Array, lag: Array) -> Array:
        one = jnp.ones_like(s)
        return jax.jvp(lambda s, lag: 1.0 * term.evaluate(t, s, lag), (s, lag), (one, -one))[1]

    return term._replace(evaluate=evaluate)


def _at_ends(term: Datum) -> list[Datum]:
    """K: the kernel at each end of its window, from that lag on."""

    def at(end: Array | None, sign: int) -> Datum:
        def evaluate(t: Array, s: Array, lag: Array) -> Array:
            delay = jnp.zeros_like(s) if end is None else end
            return sign * term.evaluate(s + delay, s, delay)

        return term._replace(evaluate=evaluate, start=end, end=None)

    return [at(term.start, 1)] + ([] if term.end is None else [at(term.end, -1)])


def _change(term: Datum, t: Array, t0: Array) -> Array:
    """k at the latest s in its window, less k at the earliest."""
    shortest, longest = (jnp.clip(lag, term.start, term.end) for lag in (0 * t, t - t0))
    latest, earliest = (term.evaluate(t, jnp.maximum(t - x, t0), x) for x in (shortest, longest))
    return latest - earliest
