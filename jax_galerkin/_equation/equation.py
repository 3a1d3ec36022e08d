"""The one form of equation that the solver knows, and how it is sampled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.small_matrices import total
from .._backend.tracing import Closure, static_field
from .band import Band

# No element is narrower than the smallest float to this power, times the interval's length.
_DEEPEST = 0.6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term:
    """One term of a kernel: (t - s)^(-alpha) k(t, s) where start <= t - s <= end, and zero outside.

    k is handed t - s as a third argument, because the difference of two large times loses it.
    """

    kernel: Closure  # (t, s, lag) -> `Equation.kernel_shape`
    alpha: Array | None  # (rows, 1) or (1, 1), or None for a bounded term
    start: Array | None
    end: Array | None
    uses_t: bool = static_field()
    uses_s: bool = static_field()
    uses_lag: bool = static_field()

    @property
    def ends(self) -> list[Array]:
        """The ends of the term's window."""
        return [end for end in (self.start, self.end) if end is not None]

    @property
    def constant(self) -> bool:
        """Whether k is constant inside its window, apart from the power of t - s."""
        return not (self.uses_t or self.uses_s or self.uses_lag)

    def within_window(self, lag: Array) -> Array:
        """The nearest lag at which the term is in force, and so may be evaluated."""
        return jnp.clip(lag, *lax.stop_gradient((self.start, self.end))) if self.ends else lag

    def sample(self, t: Array, s: Array, lag: Array, order: int = 0) -> list[Array]:
        """k and its derivatives in t up to `order`, each (r, m, rows, columns).

        The arguments have two axes, which broadcast. What depends on fewer is computed less often.
        """
        return derivatives(lambda shift: _on_grid(self.kernel, t + shift, s, lag + shift), t, order)


class Lookups(NamedTuple):
    """Terms of the kernel that have all their weight at one lag, and so read an earlier value.

    The user's r unknowns are followed by r more for each lag, which equal y at that lag. They read
    it from g, whose second r entries are y itself.
    """

    lags: Array  # (delays,)
    abrupt: Array  # whether y leaves its history by a jump, or infinitely steeply


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Equation:
    """F(t, y(t)) + ∫ k(t, s) g(s, y(s)) ds = 0, with `args` already bound.

    F is A(t) y - f(t) unless `local` is given, and g is y unless `nonlinearity` is. The kernel is a
    sum of terms. The solver measures time in offsets from t0.
    """

    A: Closure | Array | None  # a function, a constant, or None for the identity
    rhs: Closure | None
    local: Closure | None
    nonlinearity: Closure | None
    guess: Array | None  # near y(t0), if `local` is given
    terms: tuple[Term, ...]
    t0: Array
    t1: Array
    invalid: Array  # the status of a parameter that is out of range, or zero
    size: int = static_field()  # r, of y
    integrands: int = static_field()  # m, of g
    user_size: int = static_field()  # how many leading components make up the user's solution
    scalar: bool = static_field()
    index: int = static_field()
    dtype: np.dtype = static_field()
    # Whether the components are the real and imaginary parts of complex ones, in turn.
    paired: bool = static_field(default=False)
    # Trailing components that must come out as zero, or the rewriting that added them was invalid.
    vanishing: int = static_field(default=0)
    # `runs` and `band` are None unless the system is `large`. `runs` says how many consecutive
    # components share each entry of the kernel's diagonal, and `band` where ∂g/∂y is not zero.
    runs: tuple[int, ...] | None = static_field(default=None)
    band: Band | None = None
    lookups: Lookups | None = None
    # Whether it comes from a differential equation, which may be stiff.
    stiff: bool = static_field(default=False)
    fractional: bool = static_field(default=False)  # whether no derivative can be of order 1

    @property
    def large(self) -> bool:
        """Whether it is explicit and only the kernel's diagonal is kept, so nothing grows as r²."""
        return self.runs is not None

    @property
    def kernel_shape(self) -> tuple[int, int]:
        return (self.size, self.integrands) if self.runs is None else (len(self.runs), 1)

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
    def underflow(self) -> float:
        """An error below this may come from terms that were flushed to zero."""
        return float(np.finfo(self.real).tiny) / self.eps

    @property
    def least_width(self) -> Array:
        """The least width of an element at t0. Powers of a smaller width would underflow."""
        return float(np.finfo(self.real).tiny) ** _DEEPEST * self.length

    @property
    def linear(self) -> bool:
        return self.nonlinearity is None

    @property
    def explicit(self) -> bool:
        """Whether F is y - f(t)."""
        return self.A is None and self.local is None

    @property
    def explicit_derivative(self) -> bool:
        """Whether it is a differential equation without a constraint, or a large system."""
        return self.stiff and self.explicit

    @property
    def singular(self) -> bool:
        return any(term.alpha is not None for term in self.terms)

    @property
    def alphas(self) -> Array:
        """(count, rows, 1): zero, and then the exponents of each singular term."""
        zero = jnp.zeros((self.kernel_shape[0], 1), self.real)
        return jnp.stack([zero, *(zero + x.alpha for x in self.terms if x.alpha is not None)])

    @property
    def convolution(self) -> bool:
        return not any(term.uses_t or term.uses_s for term in self.terms)

    @property
    def window_ends(self) -> list[Array]:
        return [end for term in self.terms for end in term.ends]

    @property
    def has_delays(self) -> bool:
        return bool(self.window_ends) or self.lookups is not None

    @property
    def delays(self) -> list[Array]:
        """The lags at which some term of the kernel starts or ends, or y is looked up."""
        return self.window_ends + ([] if self.lookups is None else list(self.lookups.lags))

    @property
    def rounds(self) -> int:
        """Rounds of index reduction. For a singular kernel one is possible, and only as a test."""
        return min(self.index, 1) if self.singular else self.index

    def constant_value(self, term: Term) -> Array:
        return term.kernel(self.t0, self.t0, 0 * self.t0)

    def copy_to_delayed(self, values: Array) -> Array:
        """Each unknown that is looked up takes the entry of the component that it reads."""
        if self.lookups is None:
            return values
        return jnp.concatenate([values[: self.user_size]] * (self.size // self.user_size))

    def sample_A(self, t: Array) -> Array:
        """(r, r, len(t)), or (r, r, 1) for a constant. A large system's is the number one."""
        if self.large:
            return jnp.ones((1, 1, 1), self.dtype)
        if isinstance(self.A, Closure):
            return jax.vmap(self.A, out_axes=-1)(t)
        return (jnp.eye(self.size, dtype=self.dtype) if self.A is None else self.A)[..., None]

    def sample_rhs(self, t: Array, order: int = 0) -> list[Array]:
        """f and its derivatives up to `order`, each (r, len(t))."""
        assert self.rhs is not None
        sample = jax.vmap(self.rhs, out_axes=-1)
        return derivatives(lambda shift: sample(t + shift), t, order)

    def sample_local(self, t: Array, y: Array) -> Array:
        """F(t, y), for y of shape (r, len(t))."""
        if self.local is not None:
            return jax.vmap(self.local, (0, 1), 1)(t, y)
        return (y if self.A is None else total(self.sample_A(t) * y, 1)) - self.sample_rhs(t)[0]

    def sample_integrand(self, t: Array, y: Array) -> Array:
        """g(t, y), of shape (m, len(t))."""
        return y if self.nonlinearity is None else jax.vmap(self.nonlinearity, (0, 1), 1)(t, y)

    def sample_diagonal(self, t: Array, order: int) -> list[Array]:
        """k and its derivatives in t at s = t, each (r, m, len(t)).

        A singular term gives its bounded factor. In each entry, only the most singular terms count.
        """
        column, parts = t[:, None], []
        for term in self.terms:
            samples = jnp.stack(term.sample(column, column, 0 * column, order))[..., 0]
            parts.append(samples if term.start is None else jnp.where(term.start > 0, 0, samples))
        if self.singular and len(parts) > 1:
            powers = [
                jnp.where(part == 0, -1, 0 if term.alpha is None else term.alpha[..., None])
                for term, part in zip(self.terms, parts, strict=True)
            ]
            strongest = functools.reduce(jnp.maximum, powers)
            parts = [jnp.where(x == strongest, k, 0) for x, k in zip(powers, parts, strict=True)]
        return list(functools.reduce(jnp.add, parts))

    def clamp_s(self, t: Array, s: Array) -> Array:
        """s, kept inside the interval and off the diagonal, where a kernel may be NaN."""
        return confine(s, self.t0, jnp.maximum(t - self.eps * jnp.abs(t), self.t0))


def finite(samples: Array) -> Array:
    """Zero in place of NaN and infinity, which are for the nodes of the solve to report."""
    return jnp.where(jnp.isfinite(samples), samples, 0)


def confine(t: Array, low: Array | float, high: Array | float) -> Array:
    """Clip away rounding errors in a time, and keep its derivative."""
    fixed = lax.stop_gradient(t)
    return lax.stop_gradient(jnp.clip(fixed, low, high)) + (t - fixed)


def derivatives(function: Callable[[Array], Array], times: Array, order: int) -> list[Array]:
    """A function of a shift in time, and its derivatives up to `order`, at zero."""

    def series(shift: Array, order: int) -> list[Array]:
        if order == 0:
            return [function(shift)]
        values, slopes = jax.jvp(lambda x: series(x, order - 1), (shift,), (jnp.ones_like(shift),))
        return [*values, slopes[-1]]

    return series(jnp.zeros((), times.dtype), order)


def _on_grid(function: Callable[..., Array], *arguments: Array) -> Array:
    rows, columns = jnp.broadcast_shapes(*(x.shape for x in arguments))
    across, down = ([None if x.shape[axis] == 1 else 0 for x in arguments] for axis in (1, 0))
    row = jax.vmap(function, across, -1, axis_size=columns)
    return jax.vmap(row, down, -2, axis_size=rows)(*map(jnp.squeeze, arguments))
