"""How `args` reach the functions, and when a program is reused."""

import dataclasses
import gc
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special

import jax_galerkin as jg
from jax_galerkin._backend import programs

BARE = {"n": 12, "estimate": False}


def second_kind(kernel, rhs=1):
    return jg.IAE.second_kind(kernel=kernel, rhs=rhs, interval=(0, 1))


@dataclasses.dataclass
class Rates:
    value: np.ndarray

    def kernel(self, t, s):
        return -self.value[0]


def test_what_is_changed_in_place_is_seen():
    rates = Rates(np.ones(1))
    nested = types.SimpleNamespace(inner=[rates])
    cases = [
        (second_kind(lambda t, s, p: -p.inner[0].value[0]), nested),
        (second_kind(rates.kernel), None),
        (second_kind(lambda t, s: -rates.value[0]), None),
    ]
    for value in (1.0, 2.0):
        rates.value[0] = value
        for problem, args in cases:
            assert jg.solve(problem, args, **BARE)(1.0) == pytest.approx(np.exp(-value))


def test_a_loop_over_new_functions_warns_once_and_keeps_few_programs(monkeypatch):
    monkeypatch.setattr(programs, "_MOST_PROGRAMS", 2)
    client, alive = jax.devices()[0].client, []
    with warnings.catch_warnings(record=True, action="always") as caught:
        for rate in np.linspace(1, 2, 6):
            sol = jg.solve(second_kind(lambda t, s, a=None, rate=rate: -rate), **BARE)
            assert sol(1.0) == pytest.approx(np.exp(-rate))
            gc.collect()
            alive.append(len(client.live_executables()))
    assert ["`args`" in str(each.message) for each in caught] == [True]
    assert caught[0].filename == __file__ and alive[-1] <= alive[2]


def test_loose_rules():
    problem = second_kind(lambda t, s, p: -p["rate"] * p["shared"], jnp.cos)
    rates = pd.Series([0.0, 0.5], index=["a", "b"])
    family = jg.solve_batch(problem, {"rate": rates, "shared": 2.0}, **BARE)
    expected = [np.cos(1), (np.cos(1) - np.sin(1) + np.exp(-1)) / 2]
    np.testing.assert_allclose(family(pd.Series([1.0]))[:, 0], expected)
    assert len(family[pd.Series([True, False])]) == 1


def test_a_series_is_an_array():
    problem = second_kind(lambda t, s, p: -jnp.diag(p), pd.Series([1.0, 2.0]))
    sol = jg.solve(problem, pd.Series([1.0, 2.0]), mesh=pd.Series([0, 0.4, 1]), **BARE)
    np.testing.assert_allclose(sol(1.0), [np.exp(-1), 2 * np.exp(-2)])


@pytest.mark.parametrize("kernel", [lambda t, s, p: -p["rate"], lambda t, s, p: -jnp.sum(p)])
def test_a_series_with_names_serves_both_ways(kernel):
    sol = jg.solve(second_kind(kernel), pd.Series({"rate": 2.0}), **BARE)
    assert sol(1.0) == pytest.approx(np.exp(-2))


def test_swapped_names_get_a_warning():
    with pytest.warns(UserWarning, match=r"named \(s, t\)"):
        jg.assemble(second_kind(lambda s, t: t), n=2)


@pytest.mark.parametrize(
    ("rhs", "words"),
    [
        (scipy.special.erf, "jax.scipy.special"),
        (lambda t: scipy.special.erf(t), "jax.scipy.special"),
        (np.eye(2), "jax.vmap"),
    ],
)
def test_errors_point_to_the_remedy(rhs, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jg.solve(second_kind(1, rhs))


def test_no_advice_is_what_was_done_or_cannot_apply():
    too_small = second_kind(jg.WeaklySingular(lambda t, s: (t - s) ** -0.3, 0.2))
    message = jg.solve(too_small, n=2, estimate=False, throw=False).message
    assert "Raise `alpha`" in message and "WeaklySingular" not in message
    flat = jg.IAE.first_kind(kernel=lambda t, s: (t - s) ** 4, rhs=lambda t: t**6, interval=(0, 1))
    sol = jg.solve(flat, n=2, estimate=False, throw=False)
    assert sol.status == jg.Status.NOT_UNIQUE and "repeats" not in sol.message
