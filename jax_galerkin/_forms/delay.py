"""A delay equation as one of the second kind, with each delayed value as a further unknown."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._equation.equation import Lookups
from .._equation.status import Status
from .blocks import Form, length_of, vector
from .functions import Datum, Reader
from .nonlinear import derivative_kernel, read_orders


def delay(
    read: Reader, rate: Any, delays: Any, history: Any, order: Any, y0: Any, t0: Array
) -> Form:
    """y = y0 + ∫ (t - s)^(order - 1) rate / Γ(order), and z_j = y(t - delays[j]).

    The unknowns are y and then each z_j. The integrands are the rate and then y, which the z_j look
    up. Until t - delays[j] reaches t0, the rate is handed the history in place of z_j.
    """
    before = read.function("history", history)
    given = None if y0 is None else read.function("y0", y0)
    shape = shape_of_state(before.shape, None if given is None else given.shape)
    r, lags = length_of("history", shape), _read_delays(read, delays)
    lags, count, past_shape = lags.reshape(-1), lags.size, lags.shape + shape

    def earlier(t: Array) -> Array:
        return jnp.broadcast_to(before.evaluate(t), shape).reshape(r)

    start = earlier(t0) if given is None else jnp.broadcast_to(given.evaluate(), shape).reshape(r)
    rates = vector(read.function("rate", rate), Datum("history", earlier, (r,)))
    orders = read_orders(read, order, r)
    read.require((orders > 0) & (orders <= 1), Status.BAD_ORDER)
    copies = count if read.large else 1  # a diagonal kernel needs an integrand for each unknown

    def integrands(s: Array, state: Array) -> Array:
        y, looked_up = state[:r], state[r:].reshape(count, r)
        early, times = switch_at_an_edge(s, t0, lags)
        past = jnp.where(early[:, None], jnp.stack([earlier(t) for t in times]), looked_up)
        value = rates.evaluate(s, y.reshape(shape), past.reshape(past_shape))
        return jnp.concatenate([value, jnp.tile(y, copies)])

    runs = (r // len(orders),) * len(orders) + (r,) * count if read.large else None
    kernel_shape = (len(runs), 1) if runs else ((1 + count) * r, 2 * r)
    return Form(
        kernel=[derivative_kernel(read, orders, r, kernel_shape, diagonal=read.large)],
        user_size=r,
        scalar=not shape,
        rhs=Datum("y0", lambda t: jnp.pad(start, (0, count * r)), ((1 + count) * r,)),
        nonlinearity=Datum("rate", integrands, ((1 + copies) * r,)),
        runs=runs,
        stiff=True,
        lookups=Lookups(lags, abrupt=jnp.any(start != earlier(t0)) | jnp.any(orders < 1)),
    )


@jax.jit
def switch_at_an_edge(s: Array, t0: Array, lags: Array) -> tuple[Array, Array]:
    """Whether each delay still reads the history, and where. `_trace` knows this by its name."""
    early = s < t0 + lags
    # Where the history is not needed, it is still sampled only inside its domain.
    return early, jnp.where(early, jnp.minimum(s - lags, t0), lax.stop_gradient(t0 - lags / 2))


def shape_of_state(history: tuple[int, ...], y0: tuple[int, ...] | None) -> tuple[int, ...]:
    """The shape of y. One number for `history` or for `y0` serves all components."""
    if history and y0 and history != y0:
        raise ValueError(
            f"`y0` has shape {y0}, but `history` gives shape {history}. Both are values of y, so "
            "give them the same shape, or one number for all components."
        )
    return history or y0 or ()


def check_shape_of_delays(shape: tuple[int, ...]) -> None:
    if len(shape) > 1 or 0 in shape:
        raise ValueError(
            f"`delays` has shape {shape}. Give one number, or a flat list of at least one. For an "
            "equation without a delay, use IAE.caputo."
        )


def _read_delays(read: Reader, delays: Any) -> Array:
    lags = read.real_value("delays", delays, most_axes=1)
    sound = (lags >= 0) & (lags < np.inf)
    read.require(sound, Status.BAD_DELAY)
    return jnp.where(sound, lags, 0)
