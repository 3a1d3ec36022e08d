"""The one form of equation that the solver knows, and how it is sampled."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.tracing import Closure, static_field


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Equation:
    """A(t) y(t) + ∫ (t - s)^(-alpha) k(t, s) y(s) ds = f(t), with `args` already bound.

    The solver measures time in offsets from t0, and hands the kernel t - s as a third argument,
    because the difference of two large times loses it.
    """

    A: Closure | Array | None  # a function, a constant, or None for the identity
    kernel: Closure  # (t, s, lag) -> (r, r)
    rhs: Closure
    alpha: Array | None  # (r, r) or (1, 1), or None for a bounded kernel
    t0: Array
    t1: Array
    size: int = static_field()
    shown: int = static_field()  # the leading components that make up the user's solution
    scalar: bool = static_field()
    index: int = static_field()
    convolution: bool = static_field()  # whether the kernel depends on the lag alone
    lagged: bool = static_field()  # whether it uses the lag at all
    dtype: np.dtype = static_field()

    @property
    def length(self) -> Array:
        return self.t1 - self.t0

    @property
    def real(self) -> np.dtype:
        return np.finfo(self.dtype).dtype

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def rounds(self) -> int:
        """Rounds of index reduction. For a singular kernel one is possible, and only as a test."""
        return self.index if self.alpha is None else min(self.index, 1)

    @property
    def time_invariant(self) -> bool:
        return self.convolution and not isinstance(self.A, Closure)

    def sample_A(self, t: Array) -> Array:
        """(r, r, len(t)), or (r, r, 1) for a constant."""
        if isinstance(self.A, Closure):
            return jax.vmap(self.A, out_axes=-1)(t)
        return (jnp.eye(self.size, dtype=self.dtype) if self.A is None else self.A)[..., None]

    def sample_rhs(self, t: Array, order: int = 0) -> list[Array]:
        """f and its derivatives up to `order`, each (r, len(t))."""
        sample = jax.vmap(self.rhs, out_axes=-1)
        return _derivatives(lambda shift: sample(t + shift), t, order)

    def sample_kernel(self, t: Array, s: Array, lag: Array, order: int = 0) -> list[Array]:
        """k and its derivatives in t up to `order`, each (r, r, *lag.shape).

        `lag` has one row for each t. So has s, or one row for all.
        """
        row = jax.vmap(self.kernel, (None, 0, 0), -1)
        sample = jax.vmap(row, (0, 0 if s.ndim == 2 else None, 0), -2)
        return _derivatives(lambda shift: sample(t + shift, s, lag + shift), t, order)

    def sample_before(self, t: Array, lag: Array, order: int) -> list[Array]:
        """`sample_kernel` at s = t - lag."""
        return self.sample_kernel(t, self.before(t[:, None], t[:, None] - lag), lag, order)

    def before(self, t: Array, s: Array) -> Array:
        """s, kept inside the interval and off the diagonal, where a kernel may be NaN."""
        return confine(s, self.t0, jnp.maximum(t - self.eps * jnp.abs(t), self.t0))


def confine(t: Array, low: Array, high: Array) -> Array:
    """Clip away rounding errors in a time, and keep its derivative."""
    fixed = lax.stop_gradient(t)
    return lax.stop_gradient(jnp.clip(fixed, low, high)) + (t - fixed)


def _derivatives(function: Callable[[Array], Array], like: Array, order: int) -> list[Array]:
    def series(shift: Array, order: int) -> list[Array]:
        if order == 0:
            return [function(shift)]
        values, slopes = jax.jvp(lambda x: series(x, order - 1), (shift,), (jnp.ones_like(shift),))
        return [*values, slopes[-1]]

    return series(jnp.zeros((), like.dtype), order)
