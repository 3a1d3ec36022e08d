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
from jax_galerkin._backend import program_cache
from jax_galerkin._running.job import read_problem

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


SETTINGS = types.ModuleType("settings")
RATE = 1.0


class Constants:
    rate = 1.0


class ReadsAGlobal:
    def __call__(self, t, s):
        return -RATE


def test_every_captured_value_is_read_anew_and_shares_one_program(monkeypatch, compilations):
    pairs, nested, default = [(0.0, 0.0)], [[[0.0]]], {}
    kernels = [
        lambda t, s: -sum(a * b for a, b in pairs),
        lambda t, s: -nested[0][0][0],
        lambda t, s: -SETTINGS.rate,
        lambda t, s: -Constants.rate,
        ReadsAGlobal(),
        lambda t, s, *, given=default: -given["rate"],
    ]
    problems = [second_kind(kernel) for kernel in kernels]
    for value in (1.0, 2.0, 0.5):
        pairs[0], nested[0][0][0], default["rate"] = (1.0, value), value, value
        SETTINGS.rate = Constants.rate = value
        monkeypatch.setitem(globals(), "RATE", value)
        for problem in problems:
            assert jg.solve(problem, **BARE)(1.0) == pytest.approx(np.exp(-value))
    assert len(compilations) <= 1


@pytest.mark.filterwarnings("error")
def test_new_functions_that_differ_in_numbers_share_a_program(monkeypatch, compilations):
    p = types.SimpleNamespace(rate=0.5)
    for a, b in [(1.0, 1.0), (2.0, 0.0), (0.5, 2.0), (0.0, 3.0)]:
        monkeypatch.setitem(globals(), "rate", a)  # a name that the kernel mentions and never reads
        weights = np.array([a, b])

        def kernel(t, s, a=a, weights=weights):
            return -p.rate * (weights * jax.nn.relu(1 + 0 * s)).sum() + a * t**0.0

        sol = jg.solve(second_kind(kernel, lambda t, b=b: b), **BARE)
        assert sol(1.0) == pytest.approx(b * np.exp((a - b) / 2))
    assert len(compilations) == 1


def test_a_changed_number_inside_a_loop_or_a_derivative_rule_is_seen():
    value = {}

    def slope_only(x):
        function = jax.custom_jvp(lambda x: x)
        function.defjvps(lambda change, *_: value["slope"] * change)
        return function(x)

    def rhs(t, p):
        return jax.lax.fori_loop(0, 2, lambda _, x: value["factor"] * x, slope_only(p))

    def start(p):
        return jg.solve(second_kind(0, rhs), p, n=2, estimate=False)(0.0)

    with warnings.catch_warnings(action="ignore"):
        for factor, slope in [(1.0, 1.0), (1.0, 3.0), (2.0, 3.0)]:
            value.update(factor=factor, slope=slope)
            assert jax.jvp(start, (1.0,), (1.0,)) == pytest.approx((factor**2, factor**2 * slope))


def test_a_loop_over_new_equations_warns_once_and_keeps_few_programs(monkeypatch):
    monkeypatch.setattr(program_cache, "_MOST_PROGRAMS", 2)
    client, alive = jax.devices()[0].client, []
    with warnings.catch_warnings(record=True, action="always") as caught:
        for power in range(2, 7):
            sol = jg.solve(second_kind(0, lambda t, power=power: t**power), **BARE)
            assert sol(0.5) == pytest.approx(0.5**power)
            gc.collect()
            alive.append(len(client.live_executables()))
    assert ["`args`" in str(each.message) for each in caught] == [True]
    assert caught[0].filename == __file__ and alive[-1] <= alive[2]


@pytest.mark.parametrize(
    "problem",
    [
        jg.IAE.caputo(order=lambda t: 0.5 + t, rate=lambda t, y: -y, y0=1, interval=(0, 1)),
        second_kind(jg.Window(1, start=lambda t: t / 2)),
        second_kind(jg.Window(1, end=lambda time: time)),
        second_kind(jg.WeaklySingular(1, lambda s: s)),
    ],
    ids=["order", "start", "end", "alpha"],
)
def test_a_constant_that_is_written_as_a_function_of_time(problem):
    with pytest.warns(UserWarning, match="like a time.*delays are constant"):
        jax.eval_shape(lambda: jg.solve(problem, 0.2))
    with pytest.raises(TypeError, match="delays are constant"):
        jg.solve(problem)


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


def test_small_edits_reuse_the_solver(compilations):
    problem = jg.IAE.second_kind(kernel=lambda t, s, p: -p["a"], rhs=1, interval=(0, 1))
    jg.solve(problem, {"a": 1.5})
    compilations.clear()
    np.testing.assert_allclose(jg.solve(problem, {"a": 2}, rtol=1e-6)(1.0), np.exp(-2), rtol=1e-6)
    for ts in (0.5, np.linspace(0, 1, 3), np.linspace(0, 1, 8).reshape(2, 4)):
        np.testing.assert_allclose(jg.solve(problem, {"a": 1.5}, ts=ts).ys, np.exp(-1.5 * ts))
    assert compilations == []


def counted(t, k):
    result = jax.ShapeDtypeStruct((), float)
    return jax.pure_callback(lambda k: np.float64(len(range(k))), result, k)


@pytest.mark.parametrize(
    ("rhs", "kind"),
    [
        (lambda t, k: k * t**0.5 - k // 2, float),
        (lambda t, k: t**k, int),
        (lambda t, k: jnp.arange(5.0)[k], int),
        (lambda t, k: jnp.zeros(2, int).at[0].set(k)[0] + t, int),
        (counted, int),
    ],
    ids=["a factor", "an exponent", "an index", "an entry", "in a callback"],
)
def test_an_integer_becomes_a_float_only_where_that_is_the_same(rhs, kind):
    problem = jg.IAE.second_kind(kernel=-1, rhs=rhs, interval=(0, 1))
    assert list(map(type, read_problem(problem, 3)[1])) == [kind]
