"""Whether the formula of a kernel loses its digits as s reaches t.

Around each of a falling sequence of lags, a high difference of the samples removes all that is
smooth, and leaves their rounding. In a formula that cancels, that grows as the lag falls.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._equation.equation import Equation

_LAGS = 4.0 ** -np.arange(1, 30)  # as shares of the interval
_ORDER, _SPACING = 6, 0.01  # the order of the difference, and its spacing as a share of the lag
_GROWTH = 3  # noise that grows by this factor from one lag to the next grows about like 1 / lag


def kernel_cancels(equation: Equation) -> Array:
    lag = equation.length * np.outer(_LAGS, 1 + _SPACING * np.arange(_ORDER + 1)).astype(
        equation.real
    )
    weights = np.array([(-1) ** i * math.comb(_ORDER, i) for i in range(_ORDER + 1)], equation.real)
    t, found = equation.t1[None, None], []
    for term in equation.terms:
        inside = term.within_window(lag)
        # A constraint needs the derivative, which cancels sooner than the kernel itself.
        order = 0 if equation.singular or equation.explicit else equation.rounds
        k = jnp.stack(term.sample(t, equation.clamp_s(t, t - inside), inside, order))
        noise, size = jnp.abs(k @ weights) / np.abs(weights).sum(), jnp.abs(k).min(axis=-1)
        # Two steps apart, so that one lucky sample does not break the trend.
        early, middle, late = noise[..., :-4], noise[..., 2:-2], noise[..., 4:]
        clean = early < equation.eps**0.5 * size[..., :-4]
        grows = (middle > _GROWTH**2 * early) & (late > _GROWTH**2 * middle) & (early > 0)
        # A true singularity grows too, but keeps its relative precision.
        spoilt = late > equation.eps**0.5 * jnp.maximum(size[..., :-4], size[..., 4:])
        found.append(jnp.any(clean & grows & spoilt))
    return functools.reduce(jnp.logical_or, found)
