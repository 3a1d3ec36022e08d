"""Equations with exact solutions, which the tests cross with the methods."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan, cos, cosh, exp, pi, sin, sqrt

import jax_galerkin as jg


class Case(NamedTuple):
    problem: jg.IAE
    exact: Callable


def case(A, kernel, rhs, exact, interval=(0.0, 1.0), index=1):
    return Case(jg.IAE(A=A, kernel=kernel, rhs=rhs, interval=interval, index=index), exact)


def on(original, interval):
    """The same functions on another interval, which reuses the compiled programs."""
    (numbers, _), structure = original.problem.tree_flatten()
    return Case(jg.IAE.tree_unflatten(structure, (numbers, interval)), original.exact)


def _pick(which, options):
    values = [jnp.asarray(option) * 1.0 for option in options]
    return jnp.select([which == i for i in range(len(values))], values)


class Merged:
    """Cases of one shape as one problem, in which `args` picks the case.

    Compilation is most of a test's time, and this shares it.
    """

    def __init__(self, cases):
        self.cases = cases
        data = [each.problem._data.join() for each in cases.values()]

        def chosen(name):
            def function(*arguments):
                *times, which = arguments
                parts = [each[name] for each in data]
                return _pick(which, [part(*times) if callable(part) else part for part in parts])

            return function

        index = max(each.problem.index for each in cases.values())
        self.whole = case(chosen("A"), chosen("kernel"), chosen("rhs"), None, index=index)

    def solve(self, name, **options):
        problem = on(self.whole, self.cases[name].problem.interval).problem
        return jg.solve(problem, list(self.cases).index(name), **options)


def assert_honest(sol, exact):
    """The estimate is at most 10 times too small and, above rounding, 100 times too large."""
    error, scale = error_and_scale(sol, exact)
    estimate, eps = np.asarray(sol.error), np.finfo(sol.error.dtype).eps
    assert np.all(error <= 10 * estimate), (error, estimate)
    assert np.all((estimate <= 100 * error) | (error < 1e3 * eps * scale)), (error, estimate)


def assert_meets(sol, exact, rtol):
    assert sol.ok, sol.message
    assert relative_error(sol, exact) <= rtol
    assert_honest(sol, exact)


def grid(sol, count=2001):
    """Even points, and more inside each element, so that the narrow ones are tested too."""
    edges = np.asarray(sol.mesh)
    inside = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, 23)[1:-1]
    t = np.concatenate([np.linspace(edges[0], edges[-1], count), inside.ravel()])
    # Few distinct lengths mean few compilations.
    return np.resize(t, 4096 if len(t) <= 4096 else 32768)


@functools.cache
def _sampler(exact):
    return jax.jit(jax.vmap(lambda t: jnp.asarray(exact(t))))


def error_and_scale(sol, exact):
    """max |error| and max |y| of each component."""
    t = grid(sol).astype(sol.mesh.dtype)
    values = np.asarray(sol(t))
    with jax.enable_x64(True):
        truth = np.asarray(_sampler(exact)(t.astype(np.float64))).reshape(values.shape)
    return np.abs(values - truth).max(axis=0), np.abs(truth).max(axis=0)


def relative_error(sol, exact):
    error, scale = error_and_scale(sol, exact)
    return np.max(error / scale)


def _layer(t):
    return arctan(1000 * cos(3 * t))


def _damped(t):
    return exp(-2 * t) * (cos(t) - 2 * sin(t))


X_ONLY = [[1, 0], [0, 0]]

SMOOTH = {
    # B. Shiri, Galerkin method for linear Integral-Algebraic Equations of index 1, Example 1.
    "shiri": case(
        X_ONLY,
        lambda t, s: [[-s - t, -(s**2) - t**2], [t**2 - s, -s - t - 1]],
        lambda t: [
            2 * (1 - t**2) * sin(t) - t,
            1 + t**2 - 2 * (t + 1) * sin(t) + (t - t**2 - 1) * cos(t),
        ],
        lambda t: [sin(t), cos(t)],
    ),
    "brenan": case(
        lambda t: [[1, -t], [0, 0]],
        lambda t, s: [[1, -s], [0, 1]],
        lambda t: [1, 1 - cos(t)],
        lambda t: [t * sin(t) + exp(-t), sin(t)],
        (0.0, 10.0),
    ),
    "full_constant_a": case(
        [[1, 1], [0, 0]],
        [[0, 0], [0, 1]],
        lambda t: [exp(t) + sin(t), exp(t) - 1],
        lambda t: [sin(t), exp(t)],
    ),
    "moving_range": case(
        lambda t: [[1, t], [t, t**2]],
        lambda t, s: [[exp(t - s), 0], [exp(-2 * s), exp(s + t)]],
        lambda t: [t * exp(-t) + (t + 1) * exp(t), 2 * t * exp(t) + (t**2 - 1) * exp(-t) + 1],
        lambda t: [exp(t), exp(-t)],
    ),
    "stiff_moving_null_space": case(
        lambda t: [[-21, -20 * t], [0, 0]],
        lambda t, s: [[0, 0], [-21, -20 * t - 1]],
        lambda t: [0, 20 * t],
        lambda t: [400 / 21 * t * exp(-20 * t), -20 * exp(-20 * t)],
    ),
    "second_kind_system": case(
        [[1, 0], [0, 1]],
        lambda t, s: [[exp(t - s), cos(s - t)], [exp(s + t), t * cos(s)]],
        lambda t: [t * sin(t) + cosh(t), t * (exp(t) + sin(t) ** 2) + 2 * sin(t)],
        lambda t: [exp(-t), 2 * sin(t)],
        (0.0, 1.45),
        index=0,
    ),
    "creep": case(
        0, lambda t, s: exp(s - t) + 1, lambda t: t, lambda t: 1 - exp(-t / 2) / 2, (0.0, 5.0)
    ),
    "shifted_start": case(1, 1, 1, lambda t: exp(-t - 1), (-1.0, 1.0), index=0),
}

SHARP_LAYERS = case(
    lambda t: [[1, -_layer(t)], [0, 0]],
    lambda t, s: [[20, -20 * _layer(s)], [0, 1]],
    lambda t: [0, 1 - cos(t)],
    lambda t: [sin(t) * _layer(t), sin(t)],
    (0.0, 10.0),
)

HIGHER_INDEX = {
    "gear_petzold": case(
        lambda t: [[0, 0], [1, -2 * t]],
        lambda t, s: [[1, -2 * t], [0, -1]],
        lambda t: [sin(t) - 2 * t, -1],
        lambda t: [2 * t * sin(t) - cos(t), sin(t)],
        index=2,
    ),
    "vanishing_diagonal": case(
        0, lambda t, s: t - s, lambda t: (t - 2) * exp(t) + t + 2, lambda t: t * exp(t), index=2
    ),
    "index_three": case(
        lambda t: [[0, 1, 0], [0, -2 * t, 1], [0, 0, 0]],
        lambda t, s: [[1, 0, 0], [0, -1, 0], [0, -2 * t, 1]],
        lambda t: [
            exp(-t) * sin(t) + _damped(t),
            -2 * t * _damped(t) - exp(-t) * (sin(t) + cos(t)) - exp(-2 * t) * sin(t),
            -2 * t * exp(-2 * t) * sin(t) - 1 + exp(-t) * cos(t),
        ],
        lambda t: [exp(-t) * (cos(t) - sin(t)), _damped(t), -exp(-t) * (sin(t) + cos(t))],
        index=3,
    ),
}

SINGULAR = {
    "abel_iae": case(
        X_ONLY,
        jg.WeaklySingular(lambda t, s: [[1, t], [s, t + 1]], 0.5),
        lambda t: [
            sqrt(t) + t * (4 * t**1.5 / 3 + 2 * sqrt(t)) + pi * t / 2,
            3 * pi * t**2 / 8 + (t + 1) * (4 * t**1.5 / 3 + 2 * sqrt(t)),
        ],
        lambda t: [sqrt(t), t + 1],
    ),
    "abel_second_kind": case(
        1, jg.WeaklySingular(-1, 0.5), lambda t: sqrt(t) - pi * t / 2, sqrt, index=0
    ),
}

INDEX_CHANGES = jg.IAE(
    A=[[0, 0], [1, -1]],
    kernel=lambda t, s: [[1, -s], [0, 0]],
    rhs=lambda t: [1 - cos(t), sin(t)],
    interval=(0, 2),
)

NOT_UNIQUE = jg.IAE(
    A=lambda t: [[-t, t**2], [-1, t]],
    kernel=lambda t, s: [[2, -2 * s], [0, 0]],
    rhs=[0, 0],
    interval=(0, 10),
)
