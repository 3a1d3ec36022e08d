"""Searches for what the other search cannot draw: derivatives where edges coincide, second
derivatives, and values that may change on their way into a solve.

Each takes a random generator and a count, and yields what was drawn, a value or None for a refusal,
the right value, and the relative error that is allowed.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from models import ranges

import jax_galerkin as jg


def _unless_nan(value):
    return None if np.isnan(value) else float(value)


def doses_among_breakpoints(random, count):
    """A step at d among daily breakpoints, in any order, by d."""
    problem = jg.IAE.second_kind(kernel=-1, rhs=lambda t, d: t >= d, interval=(0, 4))

    @jax.jit
    @jax.grad
    def slope(d, order):
        return jg.solve(problem, d, breakpoints=jnp.append(np.arange(5.0), d)[order])(3.5)

    for _ in range(count):
        d, order = float(ranges(d=(0, 3, 0, 1, 2, 3))(random)["d"]), random.permutation(6)
        yield {"d": d, "order": order}, _unless_nan(slope(d, order)), np.exp(d - 3.5), 1e-6


def twice_through_a_kink(random, count):
    """y' = -min(k y, 1) twice by k. From y0 <= 1 / k it meets no kink."""
    problem = jg.IAE.caputo(
        order=1,
        rate=lambda t, y, p: -jnp.minimum(p[0] * y, 1),
        y0=lambda p: p[1],
        interval=(0, 4),
    )
    bend = jax.jit(jax.hessian(lambda k, y0: jg.solve(problem, (k, y0))(4.0)))

    def exact(k, y0):
        return jnp.where(k * y0 > 1, jnp.exp(k * (y0 - 4) - 1) / k, y0 * jnp.exp(-4 * k))

    for _ in range(count):
        p = jax.tree.map(float, ranges(k=(0.3, 1.5, 0.5, 1), y0=(0.1, 3, 0.5, 3))(random))
        yield p, _unless_nan(bend(p["k"], p["y0"])), jax.hessian(exact)(p["k"], p["y0"]), 1e-6


def twice_by_a_square(random, count):
    """y' = (a sin wt)² - y twice by a, which is often zero."""
    problem = jg.IAE.caputo(
        order=1, rate=lambda t, y, p: (p[0] * jnp.sin(p[1] * t)) ** 2 - y, y0=1, interval=(0, 3)
    )
    bend = jax.jit(jax.hessian(lambda a, w: jg.solve(problem, (a, w))(3.0)))
    for _ in range(count):
        p = jax.tree.map(float, ranges(a=(-1, 1, 0, 0, 1e-9), w=(5, 80, 40))(random))
        wave = (np.exp(6j * p["w"]) - np.exp(-3)) / (1 + 2j * p["w"])
        yield p, _unless_nan(bend(p["a"], p["w"])), 1 - np.exp(-3) - wave.real, 1e-6


def whole_numbers(random, count):
    """Integer parameters, alone and in a Series with labels, without float64."""
    problem = jg.IAE.second_kind(
        kernel=lambda t, s, p: -p["scale"] * 2 ** -p["halvings"] * p["sizes"][2] / p["people"] ** 2,
        rhs=1,
        interval=(0, 1),
    )
    for _ in range(count):
        people = int(random.choice([10**5, 2**16, 3 * 10**9, random.integers(2, 10**7)]))
        halvings, sizes = (
            int(random.integers(4)),
            pd.Series([3, 1], index=random.permutation(2) + 1),
        )
        p = {"people": people, "halvings": halvings, "sizes": sizes, "scale": float(people**2)}
        with jax.enable_x64(False):
            end = float(jg.solve(problem, p)(1.0))
        yield p, end, np.exp(-sizes[2] * 2.0**-halvings), 1e-4


def far_from_zero(random, count):
    """An interval that starts at a year or a timestamp, without float64."""
    for _ in range(count):
        t0 = random.choice([2020, 1.7e9, 86400, 10 ** random.uniform(1, 9)])
        length = random.choice([10, 4096, 10 ** random.uniform(0, 7)])
        t = t0 + length * random.choice([1, random.uniform(0, 0.2)])
        problem = jg.IAE.second_kind(kernel=-8 / length, rhs=1, interval=(t0, t0 + length))
        try:
            with jax.enable_x64(False):
                value = 1 + float(jg.solve(problem)(t))
        except ValueError:
            value = None
        yield {"t0": t0, "length": length, "t": t}, value, 1 + np.exp(-8 * (t - t0) / length), 5e-5


SEARCHES = {
    each.__name__.replace("_", " "): each
    for each in (
        doses_among_breakpoints,
        twice_through_a_kink,
        twice_by_a_square,
        whole_numbers,
        far_from_zero,
    )
}
