"""A complex equation as a real one of twice the size.

Newton's method and the derivatives multiply by a complex Jacobian. A function such as |y|² y has
none, so its real and imaginary parts become unknowns of their own, in turn.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .blocks import Form
from .functions import Datum


def in_real_parts(form: Form, dtype: np.dtype) -> Form:
    """If only the diagonal of the kernel is kept, it must be real."""

    def parts(values: Array) -> Array:
        return jnp.stack([values.real, values.imag], axis=-1).reshape(-1)

    def function(datum: Datum | None) -> Datum | None:
        if datum is None:
            return None

        def evaluate(t: Array, *y: Array) -> Array:
            values = datum.evaluate(t, *(lax.complex(x[::2], x[1::2]) for x in y))
            return parts(values.astype(dtype))

        return datum._replace(evaluate=evaluate, shape=(2 * datum.shape[0],))

    def term(datum: Datum) -> Datum:
        def blocks(k: Array) -> Array:
            k = k.astype(dtype)
            turn = np.array([[0, -1], [1, 0]], np.int8)
            return jnp.kron(k.real, np.eye(2, dtype=np.int8)) + jnp.kron(k.imag, turn)

        alpha = datum.alpha
        alpha = alpha if alpha is None or len(alpha) == 1 else jnp.repeat(alpha, 2, axis=0)
        return datum.then(blocks, (2 * datum.shape[0], 2 * datum.shape[1]))._replace(alpha=alpha)

    return form._replace(
        kernel=form.kernel if form.runs else [term(datum) for datum in form.kernel],
        runs=form.runs and tuple(2 * run for run in form.runs),
        user_size=2 * form.user_size,
        rhs=function(form.rhs),
        local=function(form.local),
        nonlinearity=function(form.nonlinearity),
        guess=None if form.guess is None else parts(form.guess.astype(dtype)),
        paired=True,
    )
