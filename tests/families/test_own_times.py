"""Members with their own sampling times, breakpoints, intervals and delays."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_galerkin as jg
from jax_galerkin._families import records
from jax_galerkin._running import job, sweep, workers

pytestmark = pytest.mark.slow

SIGNS = np.array([1, -1, 1, -1])  # an infusion starts, stops, starts and stops


def infusion(t, p):
    return jnp.sum(jnp.where(t > p["switches"], SIGNS, 0))


DRUG = jg.IAE.caputo(
    order=1,
    rate=lambda t, y, p: infusion(t, p) - p["rate"] * y,
    y0=0,
    interval=lambda p: (0, p["end"]),
)
OWN = {"ts": lambda p: p["hours"], "breakpoints": lambda p: p["switches"]}


def patients(count):
    """Every third has one infusion, and every other one fewer samples."""
    random = np.random.default_rng(0)
    switches = np.cumsum(random.uniform(0.5, 2, (count, 4)), axis=1)
    hours = random.uniform(0, 9, (count, 5))
    switches[::3, 2:], hours[::2, 3:] = np.nan, np.nan
    rate, end = random.uniform(0.5, 1.5, count), random.uniform(9, 12, count)
    return {"switches": switches, "hours": hours, "rate": rate, "end": end}


def levels(p):
    """At the `hours`, and zero at their padding."""
    hours, switches = jnp.nan_to_num(p["hours"]), jnp.nan_to_num(p["switches"], nan=99)
    since, rate = jnp.maximum(hours[:, :, None] - switches[:, None], 0), p["rate"][:, None, None]
    return (-jnp.expm1(-rate * since) / rate) @ SIGNS


def assert_levels(sol, p):
    assert sol.ok.all()
    np.testing.assert_array_equal(sol.ts, p["hours"])
    np.testing.assert_allclose(sol.ys, levels(p) + 0 * p["hours"], atol=2e-8)


@pytest.mark.quick
def test_fifty_patients_are_one_call():
    p = patients(50)
    assert_levels(jg.solve_batch(DRUG, p, **OWN), p)
    one = jax.tree.map(lambda x: x[0], p)
    np.testing.assert_allclose(jg.solve(DRUG, one, **OWN).ys[:3], levels(p)[0, :3], atol=2e-8)


def test_each_mesh_meets_its_own_stops_and_a_bad_interval_costs_only_its_member():
    p = patients(40)
    p["end"][[0, 5]] = np.nan, -1
    with pytest.warns(RuntimeWarning, match="2 with BAD_INTERVAL"):
        sol = jg.solve_batch(DRUG, p, breakpoints=OWN["breakpoints"])
    assert sol.ok.sum() == 38
    np.testing.assert_array_equal(sol.mesh[sol.ok, -1], p["end"][np.asarray(sol.ok)])
    for member in (1, 3, 39):
        known = p["switches"][member][np.isfinite(p["switches"][member])]
        assert np.isin(known, sol[member].mesh).all()


def test_a_gradient_by_every_time_ignores_the_padding():
    def loss(values):
        return lambda p: jnp.sum(jnp.where(jnp.isnan(p["hours"]), 0, values(p)) ** 2)

    p = patients(50)
    ours = jax.jit(jax.grad(loss(lambda p: jg.solve_batch(DRUG, p, **OWN).ys)))(p)
    for name, slopes in jax.grad(loss(levels))(p).items():
        np.testing.assert_allclose(ours[name], slopes, atol=1e-6, err_msg=name)


def test_a_traced_family_with_its_own_stops_compiles_one_solver(monkeypatch):
    plans, solve = [], records.solve_equation
    monkeypatch.setattr(
        records, "solve_equation", lambda *x, **y: plans.append(x[1]) or solve(*x, **y)
    )
    total = jax.grad(lambda p: jnp.nansum(jg.solve_batch(DRUG, p, **OWN).ys))
    jax.jit(total).lower(patients(300))
    assert len(plans) == 1


def by_steps(t, delay):
    """The solution of y' = -y(t - delay) with a history of 1."""
    since = [jnp.maximum(t[None] - (k - 1) * delay[:, None], 0) for k in range(1, 9)]
    return 1 + sum((-x) ** k / math.factorial(k) for k, x in enumerate(since, 1))


DELAYED = jg.IAE.delay(
    rate=lambda t, y, past: -past, delays=lambda d: d, history=1, interval=(0, 4)
)


@pytest.fixture
def alone(monkeypatch):
    """It grows with each member that chooses its own mesh. A smaller family than usual shares."""
    solves, start = [], workers.start_march
    monkeypatch.setattr(workers, "start_march", lambda *x: solves.append(1) or start(*x))
    monkeypatch.setattr(sweep, "_FEWEST_TO_STRETCH", 100)
    return solves


def test_members_with_different_delays_share_a_chunk(alone):
    ts, delays = np.linspace(0, 4, 23), np.append(np.linspace(0.7, 1.3, 150), np.nan)
    with pytest.warns(RuntimeWarning, match="1 with BAD_DELAY"):
        sol = jg.solve_batch(DELAYED, delays, ts=ts)
    np.testing.assert_allclose(sol.ys, by_steps(ts, delays), atol=1e-8)
    assert 0 < len(alone) < 20


def test_a_chunk_with_two_delays_for_each_member_agrees_with_single_solves(alone):
    problem = jg.IAE.delay(
        rate=lambda t, y, past, p: [jnp.sin(y[0]) - past[0, 1], past[1, 0] - y[1]],
        delays=lambda p: [1 + 0.05 * p[0], 0.02 * p[1]],
        history=[1, 0.5],
        interval=(0, 3.5),
    )
    p, ts = np.random.default_rng(1).uniform(0.5, 1.5, (130, 2)), np.linspace(0, 3.5, 30)
    singles = [jg.solve(problem, x, rtol=1e-10, ts=ts).ys for x in p[::10]]
    np.testing.assert_allclose(jg.solve_batch(problem, p, ts=ts).ys[::10], singles, atol=2e-8)
    assert 0 < len(alone) < 65


def test_members_with_their_own_intervals():
    # y = 1 - ∫ (t - s) y ds is cos t.
    problem = jg.IAE.second_kind(
        kernel=jg.Convolution(lambda lag: -lag), rhs=1, interval=lambda end: (end / 4, end)
    )
    ends = np.append(np.linspace(1, 3, 90), np.linspace(50, 70, 10))
    sol = jg.solve_batch(problem, ends, ts=lambda end: end)
    np.testing.assert_allclose(sol.ys, np.cos(0.75 * ends), atol=1e-8)


def test_an_interval_that_float32_would_blur_fails_alone():
    problem = jg.IAE.second_kind(kernel=-1, rhs=1, interval=lambda start: (start, start + 1))
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="1 with BAD_INTERVAL.*blurs"):
        sol = jg.solve_batch(problem, np.array([100.3, 1e6 + 0.3]), n=8, ts=lambda x: x + 0.55)
    np.testing.assert_allclose(sol.ys, [np.exp(-0.55), np.nan], atol=1e-4)


@pytest.mark.quick
def test_in_axes_shares_an_array_even_if_it_is_as_long_as_the_family():
    problem = jg.IAE.second_kind(
        kernel=lambda t, s, p: -p["rate"],
        rhs=lambda t, p: p["table"]["weights"][p["pick"]] + p["table"]["more"].sum(),
        interval=(0, 1),
    )
    table = {"weights": np.array([1.0, 2, 3]), "more": np.ones(7)}
    args = {"rate": np.array([0.5, 1, 2]), "table": table, "pick": 2}

    def ends(args):
        axes = {"rate": 0, "table": None, "pick": None}
        return jg.solve_batch(problem, args, in_axes=axes, n=12, estimate=False, ts=1.0).ys

    np.testing.assert_allclose(ends(args), 10 * np.exp(-args["rate"]), rtol=1e-10)
    slopes = jax.jit(jax.grad(lambda table: ends(args | {"table": table}).sum()))(table)
    np.testing.assert_allclose(slopes["weights"], [0, 0, np.exp(-args["rate"]).sum()], rtol=1e-9)


def test_a_large_system_finds_its_band_in_an_array_that_is_shared():
    matrix = np.diag(np.ones(19), 1) + np.diag(np.ones(19), -1) - 2 * np.eye(20)
    mode = np.sin(np.pi * np.arange(1, 21) / 21)
    problem = jg.IAE.caputo(order=1, rate=lambda t, u, p: p[0] * p[1] @ u, y0=mode, interval=(0, 1))
    speeds = np.array([1.0, 5])
    recorded = job.read_family(problem, (speeds, matrix), (True, False))[0]
    assert recorded.band.width == 1
    sol = jg.solve_batch(problem, (speeds, matrix), in_axes=(0, None), ts=1.0)
    decay = np.exp(-speeds * 4 * np.sin(np.pi / 42) ** 2)
    np.testing.assert_allclose(sol.ys, np.outer(decay, mode), atol=1e-8)


@pytest.mark.quick
def test_a_problem_with_an_interval_of_args_is_a_pytree_and_can_be_diagnosed():
    problem = jg.IAE.first_kind(kernel=1, rhs=lambda t, start: t - start, interval=lambda x: (x, 2))
    assert "of args" in repr(problem) and jg.diagnose(problem, 0.5).consistent
    ys = jax.jit(lambda problem: jg.solve(problem, 0.5, n=3, estimate=False)(np.array([0, 1])))(
        problem
    )
    np.testing.assert_allclose(ys, [np.nan, 1])
