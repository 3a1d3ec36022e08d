"""Known values of the models, and a quick slice of `make stress` that reuses their programs."""

from math import gamma

import jax
import numpy as np
import pytest
from models import MODELS
from search import SLOW, error_over_tolerance, search, search_derivatives

import jax_galerkin as jg

pytestmark = pytest.mark.slow


def solve(name, rtol=1e-8, dtype=np.float64, also_at=(), **p):
    """The solution, and its error over the tolerance, at even times and `also_at` the given."""
    p, model = {key: dtype(value) for key, value in p.items()}, MODELS[name]
    sol = jg.solve(model.on(float(p["length"])), p, rtol=rtol, throw=False)
    t = np.append(np.linspace(0, float(p["length"]), 1201), also_at).astype(dtype)
    truth = model.truth(t.astype(float), jax.tree.map(float, p))
    return sol, error_over_tolerance(sol(t), truth, rtol)


def test_regrowth_after_a_trough():
    sol, excess = solve("trough with memory", rate=4.5, start=0.5, length=10)
    assert sol.ok and excess <= 1 and sol(10.0) == pytest.approx(0.50357197, abs=1e-7)


@pytest.mark.parametrize("name", ["predation", "predation as Caputo"])
def test_cycles_through_a_trough(name):
    for rtol in (1e-3, 1e-5):
        sol, excess = solve(name, rtol, start=15, rate=1, length=40)
        assert sol.ok and excess <= 1

    # At 1e-8 the trough amplifies rounding almost to the tolerance. Whether one start passes then
    # depends on where the edges fall, and so on the processor's last bits.
    near = [solve(name, 1e-8, start=x, rate=1, length=40) for x in np.linspace(15, 15.2, 16)]
    assert all(excess <= 1 if sol.ok else sol.status == jg.Status.ROUNDING for sol, excess in near)
    assert sum(bool(sol.ok) for sol, _ in near) >= 6


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
def test_a_trough_that_is_too_deep_is_refused_with_the_remedy(rtol):
    for name, p in [
        ("trough with memory", {"rate": 9, "start": 0.5, "length": 14}),
        ("predation", {"start": 45, "rate": 1, "length": 60}),
    ]:
        sol = solve(name, rtol, **p)[0]
        assert sol.status == jg.Status.ROUNDING and "log y" in sol.message


def test_near_a_blow_up():
    for gap in (1e-3, 1e-6, 1e-9, 1e-11):
        sol, excess = solve("near a blow-up", length=1 - gap, one=1)
        assert excess <= 1 if sol.ok else gap < 1e-6


@pytest.mark.parametrize("order", [0.8, 1, 1.5, 1.9])
@pytest.mark.parametrize("step", [0, 1])
def test_a_switch_just_after_an_edge(order, step):
    """The mesh of the smooth equation has the edges that a switch can hide behind."""
    p = {"order": order, "start": 1.5, "rate": 0.2, "step": step, "length": 5}
    edges = np.asarray(solve("forced relaxation", height=0, place=0, **p)[0].mesh)
    for place in [1e-4, 4.999, *(edges[:-1] + 0.003 * np.diff(edges))[-3:]]:
        sol, excess = solve("forced relaxation", height=1, place=place, **p)
        assert sol.ok and excess <= 1


@pytest.mark.parametrize(
    ("dtype", "orders", "heights", "rtols"),
    [
        (np.float64, (0.6, 1), (0.1, 1), (1e-8, 1e-4)),
        (np.float32, (0.6, 1), (0.1, 1), (2e-4, 3e-3)),
        (np.float64, (1, 1), (100, 1000), (1e-9, 1e-4)),
    ],
    ids=["fractional", "fractional in float32", "steep"],
)
def test_a_switch_does_not_set_itself_off_early(dtype, orders, heights, rtols):
    """The error of an early switch is largest right beside it, where even times do not look."""
    random, successes = np.random.default_rng(0), 0
    distances = np.geomspace(100 * np.finfo(dtype).eps, 0.01, 100)
    for crossing in np.linspace(0.3, 0.98, 60):
        order, height = random.uniform(*orders), random.uniform(*heights)
        p = {"order": order, "height": height, "level": crossing**order / gamma(1 + order)}
        rtol, beside = np.exp(random.uniform(*np.log(rtols))), np.append(-distances, distances)
        sol, excess = solve("fractional threshold", rtol, dtype, crossing + beside, length=1, **p)
        assert not sol.ok or excess <= 1, (rtol, p)
        successes += bool(sol.ok)
    assert successes >= 55


def test_a_steep_switch_under_a_bounded_kernel():
    """Here the auditor has a node on the left edge, so an early switch lies right beside it."""
    problem = jg.IAE.second_kind(
        kernel=1, nonlinearity=lambda s, y, p: -y - p[0] * (y < p[1]), rhs=1, interval=(0, 1)
    )
    random, t = np.random.default_rng(0), np.linspace(0, 1, 201)
    for crossing in np.linspace(0.05, 0.98, 60):
        height, level = random.uniform(500, 2000), np.exp(-crossing)
        rtol = 10 ** random.uniform(-9, -4)
        sol = jg.solve(problem, (height, level), rtol=rtol)
        truth = np.where(t < crossing, np.exp(-t), (level + height) * np.exp(crossing - t) - height)
        assert error_over_tolerance(sol(t), truth, rtol) <= 1, (rtol, height, crossing)


@pytest.mark.parametrize("order", [0.055, 0.03, 0.01])
def test_a_small_order(order):
    p = {"start": 2, "rate": 0.8, "step": 0, "height": 0, "place": 0, "length": 1}
    sol, excess = solve("forced relaxation", order=order, **p)
    assert sol.ok and excess <= 1 and sol.error <= 2e-8


@pytest.mark.parametrize(
    ("index", "length", "rtol"),
    [(2, 3.405, 1.5e-5), (2, 4.862, 2.7e-7), (2, 7.03, 3.7e-5), (2, 9.847, 1.3e-6), (3, 2.5, 1e-5)],
)
def test_a_pendulum_from_the_horizontal_never_stalls(index, length, rtol):
    sol, excess = solve(f"pendulum of index {index}", rtol, angle=np.pi / 2, rod=1, length=length)
    assert sol.ok and excess <= 1 and np.diff(sol.mesh).min() > 1e-2


@pytest.mark.parametrize("name", [name for name in MODELS if name not in SLOW])
def test_no_false_success(name):
    statuses, false = search(name, "float64", 6)
    assert false == [] and statuses["SUCCESS"] >= 2, statuses


@pytest.mark.parametrize(
    ("name", "fitted"),
    [
        ("elastic stop as Caputo", ("stiffness", "gap", "start")),
        ("forced relaxation", ("order", "rate", "start", "height")),
    ],
)
def test_no_false_derivative(name, fitted):
    statuses, false = search_derivatives(name, fitted, 10)
    assert false == [] and statuses["SUCCESS"] >= 8, statuses


def test_a_slight_kink_at_the_start_of_a_block_is_not_amplified_unseen():
    sol, excess = solve(
        "linear trough", 1.118e-5, depth=11.84323, kink=-3.0821, place=0.00178217, length=1
    )
    assert sol.ok and excess <= 1


def test_no_block_hides_a_kink_whose_mean_misfit_cancels():
    """For some places of the kink, the Gauss rule of a block is nearly right by chance."""
    random, successes = np.random.default_rng(0), 0
    for place in np.geomspace(1e-3, 1e-2, 200):
        p = {"depth": random.uniform(6, 9), "kink": random.uniform(-0.5, 0.5), "place": place}
        rtol = 10 * np.finfo(np.float32).eps * np.exp(p["depth"])
        sol, excess = solve("linear trough", rtol, np.float32, **p, gap=0.5, length=1)
        assert excess <= 1 if sol.ok else sol.status == jg.Status.ROUNDING, p
        successes += bool(sol.ok)
    assert successes >= 100


@pytest.mark.parametrize(
    ("name", "rtol", "p"),
    [
        ("linear trough", 5.427e-5, {"depth": 6.2034, "kink": -0.5904, "place": 0.04622}),
        ("linear trough", 5.1263e-5, {"depth": 8.4295616, "kink": -5.9303627, "place": 0.999976}),
        ("linear trough", 8.9964e-4, {"depth": 9.380079, "kink": 0.5492945, "place": 0.001635436}),
        ("elastic stop", 1.5217e-4, {"stiffness": 50, "start": 1.5343413, "length": 6.999946}),
        ("elastic stop", 1.228e-3, {"stiffness": 275.9939, "start": 1.006113, "length": 5.680093}),
    ],
)
def test_errors_near_the_rounding_of_float32_are_counted(name, rtol, p):
    sol, excess = solve(name, rtol, np.float32, **({"gap": 0.5, "length": 1} | p))
    assert excess <= 1 if sol.ok else sol.status == jg.Status.ROUNDING
