"""With no options, members try each other's meshes, and each still meets its own tolerance."""

import jax
import numpy as np
import pytest

import jax_galerkin as jg

OSCILLATOR = jg.IAE.second_kind(kernel=lambda t, s, w: w * w * (s - t), rhs=1, interval=(0, 1))
TIMES = np.linspace(0, 1, 400)


def family():
    w = np.linspace(18, 20, 200)
    w[[0, 77, 150]] = 300, np.nan, 120
    return w


def check(sol, w):
    np.testing.assert_allclose(sol(TIMES), np.cos(np.outer(w, TIMES)), atol=1e-8)
    np.testing.assert_array_equal(sol.ok, np.isfinite(w))


def test_a_hard_or_failing_member_costs_only_itself():
    with pytest.warns(RuntimeWarning, match="1 of 200 members failed"):
        sol = jg.solve_batch(OSCILLATOR, family())
    check(sol, family())
    assert len(sol[0].mesh) > 30 and max(len(sol[i].mesh) for i in (1, 76, 199)) <= 6


def test_the_same_under_jit():
    check(jax.jit(lambda w: jg.solve_batch(OSCILLATOR, w, max_elements=80))(family()), family())


def test_an_easy_family_takes_one_element():
    w = np.append(np.linspace(0.5, 2, 99), 40)
    sol = jg.solve_batch(OSCILLATOR, w)
    check(sol, w)
    assert len(sol[50].mesh) == 2 < len(sol[-1].mesh)
