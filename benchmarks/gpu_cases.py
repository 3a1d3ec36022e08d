"""The cases of `check_gpu.py`. This runs one, in one precision, on JAX's default device.

Each gives a call, the exact value of its result, and the relative error that is allowed.
"""

import json
import math
import sys
from typing import Any, NamedTuple

import families
import jax
import jax.numpy as jnp
import numpy as np
import paper
from grid_problems import laplacian, modes
from models import MODELS
from scipy.special import erfcx
from timing import once

import jax_galerkin as jg
from jax_galerkin._running.options import DEFAULT_RTOL

TS = np.linspace(0.5, 5, 10)
ALLOWED_IN_TABLES = 0.1  # the paper gives two digits
MOST_REPEATS, SECONDS_OF_TIMING = 5, 0.5  # the least warm time counts


class Case(NamedTuple):
    call: Any
    exact: Any
    allowed: float
    members: int = 1


def default_rtol():
    return DEFAULT_RTOL[jnp.zeros(()).dtype]


def placed(build):
    """The case on the default device, from which the host would otherwise take a small solve."""

    def built(size):
        jax.config.update("jax_default_device", jax.devices()[0])
        return build(size)

    return built


def tables(_):
    """The errors of the paper's example, as shares of the published ones."""
    published = np.array([list(x.values()) for x in paper.PUBLISHED.values()])
    gains = np.full(published.shape, 30)
    # The direct method differentiates f2. That multiplies its rounding error, which is up to 2 eps,
    # by as much as 6 n² in y(1).
    gains[0, 1] = 12 * np.square(paper.SIZES)
    rounding = gains * np.finfo(jnp.zeros(()).dtype).eps / ALLOWED_IN_TABLES

    def call():
        ours = np.array([paper.largest_errors(table) for table in paper.PUBLISHED])
        return (ours + rounding) / (published + rounding)

    return Case(call, np.ones(published.shape), ALLOWED_IN_TABLES)


def _family(values, size, gradient):
    pairs = families.pairs(size)
    a, b = pairs[:, :1], pairs[:, 1:]
    exact, members = families.scalar_solution(TS, a, b), jnp.asarray(pairs)
    if not gradient:
        return Case(lambda: values(members), exact, default_rtol(), size)
    # A complex step gives the derivative to rounding.
    steps = [families.scalar_solution(TS, a + x, b + y) for x, y in [(1e-20j, 0), (0, 1e-20j)]]
    slopes = jax.jit(jax.grad(lambda p: values(p).sum()))
    exact = np.stack([1e20 * x.imag.sum(axis=1) for x in steps], axis=1)
    return Case(lambda: slopes(members), exact, 100 * default_rtol(), size)


def _ours(members):
    return jg.solve_batch(families.scalar(jg), members, ts=TS).ys


def _by_diffrax(members):
    import diffrax
    from beside_diffrax import theirs

    return theirs(diffrax.Tsit5(), members, default_rtol() / 10)


def marching(size):
    """Unlike the scalar family, this one needs many elements."""
    pairs = families.pairs(size)
    speed, members = 5 * np.sqrt(pairs[:, :1]), jnp.asarray(pairs)
    root = 1j * speed - pairs[:, 1:] / 100
    exact, problem = 1 - speed * (np.expm1(root * TS) / root).imag, families.ringing(jg)
    rtol = default_rtol() if jax.enable_x64.value else 1e-3  # it amplifies float32's rounding
    return Case(lambda: jg.solve_batch(problem, members, ts=TS, rtol=rtol).ys, exact, rtol, size)


def pendulum(_):
    """It has a constraint of index 2, and is solved inside `jit`."""
    model, real = MODELS["pendulum of index 2"], jnp.zeros(()).dtype
    drawn = jax.tree.map(float, model.draw(np.random.default_rng(0), real.name))
    ts, rtol = TS * drawn["length"] / TS[-1], 10 * default_rtol()
    values = jax.jit(lambda p: jg.solve(model.on(drawn["length"]), p, ts=ts, rtol=rtol).ys)
    return Case(lambda: values(drawn), model.truth(ts, drawn), rtol)


def fractional(_):
    problem = jg.IAE.caputo(order=0.5, rate=lambda t, y: -y, y0=1, interval=(0, 5))
    return Case(lambda: jg.solve(problem, ts=TS).ys, erfcx(np.sqrt(TS)), default_rtol())


def delayed(_):
    problem = jg.IAE.delay(rate=lambda t, y, past: -past, delays=1, history=1, interval=(0, 5))
    terms = [(-np.maximum(TS - k + 1, 0)) ** k / math.factorial(k) for k in range(7)]
    return Case(lambda: jg.solve(problem, ts=TS).ys, sum(terms), 2 * default_rtol())


def large(size):
    """On a finer grid, float32 would lose the second differences."""
    (vector,), (value,) = modes(min(size // 50, 1000 if jax.enable_x64.value else 200), (1,))
    problem = jg.IAE.caputo(order=0.5, rate=lambda t, u: laplacian(u), y0=vector, interval=(0, 5))
    exact = np.outer(erfcx(-value * np.sqrt(np.append(0, TS))), vector)
    return Case(lambda: jg.solve(problem, ts=np.append(0, TS)).ys, exact, default_rtol())


def inversion(size):
    """y = sin t under the kernel exp(s - t), from samples with a noise of 0.001."""
    t, curves = np.linspace(0, 6, 200), size // 100
    noise = 1e-3 * np.random.default_rng(0).normal(size=(curves, len(t)))
    values = jnp.asarray((np.sin(t) - np.cos(t) + np.exp(-t)) / 2 + noise)
    kernel = jg.Convolution(lambda lag: jnp.exp(-lag))
    return Case(lambda: jg.invert(kernel, t, values)(TS), np.sin(TS), 0.03, curves)


CASES = {
    "tables": placed(tables),
    "family": lambda size: _family(_ours, size, gradient=False),
    "gradient": lambda size: _family(_ours, size, gradient=True),
    "jitted": lambda size: _family(jax.jit(_ours), size, gradient=False),
    "marching": marching,
    "pendulum": pendulum,
    "fractional": placed(fractional),
    "unplaced": fractional,
    "delayed": placed(delayed),
    "large": large,
    "invert": inversion,
    "family, diffrax": lambda size: _family(jax.jit(_by_diffrax), size, gradient=False),
    "gradient, diffrax": lambda size: _family(_by_diffrax, size, gradient=True),
}


def main(name, precision, size):
    jax.config.update("jax_enable_x64", precision == "float64")
    case, results = CASES[name](int(size)), []
    first = once(lambda: results.append(case.call()) or results)
    error = np.abs(np.asarray(results[0], float) - case.exact).max() / np.abs(case.exact).max()
    print(json.dumps([error, case.allowed, first]), flush=True)
    sys.stdin.readline()  # until the other cases are quiet
    times = [once(case.call)]
    while len(times) < MOST_REPEATS and sum(times) < SECONDS_OF_TIMING:
        times.append(once(case.call))
    print(json.dumps(min(times) / case.members))


if __name__ == "__main__":
    main(*sys.argv[1:])
