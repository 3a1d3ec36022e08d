"""The Laplace transform of the kernel in the lag, with t held still."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backend.walks import Walk, sum_over
from .._element.discretisation import Discretisation
from .._equation.equation import Equation, Term, finite
from .._galerkin.quadrature import singular_weights
from .lookups import lookup_entries
from .panels import GRADING

# A smooth kernel adds nothing to its transform after a few cycles, so it is faded out smoothly over
# this many radians. The fade is complete at the second number times that.
_FADE, _FADED = 32, 2.2
_WIDEST_PANEL = 14  # in radians, for a Gauss rule with 12 points or more


def kernel_transform(system: Discretisation, t: Array, rates: Array, frequency: Array) -> Array:
    """∫ k exp(-rate × lag), (len(t), *kernel), for a rate of about this size at each time."""
    equation = system.equation
    parts = [
        _closed_form(term, t, rates)
        if _is_plain(term)
        else _by_panels(system, term, t, rates, frequency)
        for term in equation.terms
    ]
    if equation.lookups is not None:
        shifts = jnp.exp(-rates[:, None] * equation.lookups.lags[None])
        parts.append(jnp.tensordot(shifts, lookup_entries(equation), 1))
    return functools.reduce(jnp.add, parts)


class Domain(NamedTuple):
    """The rates for which the transform is known."""

    fewest_radians: float  # since t0
    fastest_fading: float  # the negative real part, over the size of the rate


def domain_of(equation: Equation) -> Domain:
    """A closed form holds everywhere. The bound on its fading only keeps a search short."""
    return Domain(0, 0.3) if all(map(_is_plain, equation.terms)) else Domain(_FADE * _FADED, 0.1)


def _is_plain(term: Term) -> bool:
    """Whether it is a constant in a window, or a power of the lag."""
    varies = term.uses_lag or (term.uses_t and term.uses_s)
    return not varies and (term.alpha is None or not term.ends)


def _closed_form(term: Term, t: Array, rates: Array) -> Array:
    column, rates = t[:, None], rates[:, None, None]
    k = jnp.moveaxis(term.sample(column, column, 0 * column)[0][..., 0], -1, 0)
    if term.alpha is not None:
        power = 1 - term.alpha[None]
        return k * jnp.exp(lax.lgamma(power) - power * jnp.log(rates))
    start = 1 if term.start is None else jnp.exp(-rates * term.start)
    end = 0 if term.end is None else finite(jnp.exp(-rates * term.end))
    return k * (start - end) / rates


def _by_panels(
    system: Discretisation, term: Term, t: Array, rates: Array, frequency: Array
) -> Array:
    equation, (nodes, weights) = system.equation, system.method.rule
    fade = _FADE / frequency
    shortest, longest = term.within_window(0 * fade), term.within_window(_FADED * fade)

    def advance(cuts: tuple[Array, Array]) -> tuple[Array, Array]:
        low = cuts[1]
        high = jnp.minimum(low + _WIDEST_PANEL / frequency, longest)
        limits = [] if system.pieces is None else [system.pieces.panel_end(low, equation.length)]
        for limit in limits + [GRADING * low] * (term.alpha is not None):
            high = jnp.where(limit > low, jnp.minimum(high, limit), high)
        return low, high

    def panel(cuts: tuple[Array, Array]) -> Array:
        low, width = cuts[0], cuts[1] - cuts[0]
        lag, column = (low + width * nodes)[None], t[:, None]
        # A kernel of both t and s may form the lag in a way of its own.
        s = equation.clamp_s(column, column - lag) if term.uses_t and term.uses_s else column
        k = finite(term.sample(column, s, lag)[0]) * width
        if term.alpha is None:
            k *= weights
        else:
            alpha = term.alpha[..., None, None]
            exact = singular_weights(term.alpha, len(nodes))[..., None, :] * width**-alpha
            k *= jnp.where(low == 0, exact, weights * lag**-alpha)
        waves = jnp.exp(-rates[:, None] * lag - (lag / fade) ** 4)
        return jnp.moveaxis((k * waves).sum(axis=-1), -1, 0)

    nothing = jnp.zeros((len(t), *equation.kernel_shape), rates.dtype)
    walk = Walk((shortest, shortest), lambda cuts: cuts[1] < longest, advance)
    return sum_over(walk, panel, nothing, reversible=False)
