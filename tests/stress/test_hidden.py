"""Known values of equations that hide something, and a quick slice of their search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grid_problems import laplacian, modes, relaxation
from hidden import HIDDEN
from jax.scipy.stats import gamma, norm
from models import elastic_stop_rate
from search import search, search_derivatives, search_special
from special import SEARCHES

import jax_galerkin as jg

pytestmark = pytest.mark.slow

SLICE = ["narrow pulse in a rate", "narrow pulse in B", "periodic doses", "spike in a table"]
SLICE += ["grazed threshold", "slow passage", "chain of 13"]


@pytest.mark.parametrize("name", SLICE)
def test_no_false_success(name):
    statuses, false = search(name, "float64", 10)
    assert false == [] and statuses["SUCCESS"] >= 5, statuses


@pytest.mark.quick
def test_a_short_infusion_under_jit():
    p = {"place": 50.3, "width": 0.05}
    problem = jg.IAE.caputo(
        order=1,
        rate=lambda t, y, p: 100 * ((t > p["place"]) & (t < p["place"] + p["width"])) - 0.02 * y,
        y0=1,
        interval=(0, 168),
    )
    sol = jax.jit(lambda p: jg.solve(problem, p))(p)
    assert sol(60.0) == pytest.approx(4.42154356457, rel=1e-9) and len(sol.mesh) < 10


def test_a_narrow_pulse_in_a_fractional_rate():
    problem = jg.IAE.caputo(
        order=0.5,
        rate=lambda t, y: 1 + 1000 / jnp.cosh((t - 6.37) / 1e-4) ** 2,
        y0=0,
        interval=(0, 10),
    )
    assert jg.solve(problem)(9.0) == pytest.approx(3.4547163, abs=1e-7)


def test_a_narrow_delay():
    kernel = jg.Convolution(lambda lag, width: 0.5 * norm.pdf(lag, 3.3, width))
    problem = jg.IAE.second_kind(kernel=kernel, rhs=1, interval=(0, 6))
    for width in (1e-4, 6e-7):
        assert jg.solve(problem, width)(5.0) == pytest.approx(1.5, rel=1e-8)


def test_a_long_smooth_table_gets_few_elements():
    p = {"knot": np.float64(5), "height": np.float64(0), "length": np.float64(1)}
    assert len(jg.solve(HIDDEN["spike in a table"].on(1.0), p).mesh) < 10


def test_a_faint_narrow_pulse_that_an_abel_constraint_magnifies():
    def rhs(t):
        return 2 * jnp.sqrt(t) + 1e-8 * jnp.exp(-(((t - 0.4321) / 1e-6) ** 2) / 2)

    problem = jg.IAE.first_kind(kernel=jg.WeaklySingular(1, 0.5), rhs=rhs, interval=(0, 1))
    # At its top, the half derivative of that bell is 2^(-1/4) Γ(3/4) / √width.
    peak = 1e-5 * 2**-0.25 * 1.2254167024651776 / np.pi
    assert jg.solve(problem)(0.4321) == pytest.approx(1 + peak, abs=1e-8)


def test_a_spot_in_the_kernel_is_followed_and_two_are_refused():
    def kernel(t, s, p):
        spots = jnp.exp(-((t - p["t"]) ** 2 + (s - p["s"]) ** 2) / p["width"] ** 2)
        return p["area"] @ spots / p["width"] / np.sqrt(np.pi)

    problem = jg.IAE.second_kind(kernel=kernel, rhs=1, interval=(0, 1))
    p = {"t": np.array([0.71, 0.9]), "s": np.array([0.23, 0.5]), "area": np.array([1.0, 0])}
    for width in (1e-2, 1e-3, 1e-6):
        assert jg.solve(problem, p | {"width": width})(0.71) == pytest.approx(2, rel=1e-8)
    both = jg.solve(problem, p | {"width": 1e-4, "area": np.ones(2)}, throw=False)
    assert both.status == jg.Status.ROUGH_KERNEL and np.isinf(both.error)


def test_the_crests_of_a_ridge_are_no_spots():
    """A renewal equation whose rate and delay vary. Its solution is 1."""

    def delay(t, p):
        return 4 + p["drift"] * jnp.sin(t / 20), 0.7

    def rate(t, p):
        events = jnp.exp(-((t - np.array([31.0, 77.0])) ** 2)).sum()
        return 0.5 + 0.3 * jnp.cos(t / p["season"]) + p["events"] * events

    problem = jg.IAE.second_kind(
        kernel=lambda t, s, p: rate(t, p) * norm.pdf(t - s, *delay(t, p)),
        rhs=lambda t, p: 1 - rate(t, p) * (norm.cdf(t, *delay(t, p)) - norm.cdf(0, *delay(t, p))),
        interval=(0, 140),
    )
    for values in [(15.0, 0.0, 0.0), (1.1, 0.0, 0.0), (15.0, 2.0, 0.0), (7.0, 0.0, 3.0)]:
        p = dict(zip(["season", "drift", "events"], values, strict=True))
        assert np.abs(jg.solve(problem, p, rtol=1e-6)(np.arange(141.0)) - 1).max() < 1e-6, p


def test_a_matrix_that_touches_singularity_is_refused():
    problem = jg.IAE(
        A=lambda t: (t - 0.4321) ** 2 + 1e-16,
        kernel=0,
        rhs=lambda t: (t - 0.4321) ** 2 + 2e-16,
        interval=(0, 1),
    )
    assert jg.solve(problem, throw=False).status == jg.Status.RANK_CHANGE


@pytest.mark.parametrize("rest", [2, 0])
def test_a_slow_passage_through_a_hopf_bifurcation(rest):
    p = jax.tree.map(np.float64, {"start": 0.8, "pace": 1 / 250, "rest": rest})
    kind = HIDDEN["slow passage with a delay"]
    assert jg.solve(kind.on(300.0), p)(300.0) == pytest.approx(rest, abs=1e-8)
    with pytest.raises(jg.SolveError, match="unstable by t = [23]") as caught:
        jg.solve(kind.on(400.0), p)
    assert caught.value.status == jg.Status.UNSTABLE


def test_robertsons_reaction_with_a_delay():
    def rate(t, y, past):
        a, b, c = 0.04 * y[0], 1e4 * past[1] * y[2], 3e7 * y[1] ** 2
        return [b - a, a - b - c, c]

    def solve(end):
        problem = jg.IAE.delay(rate=rate, delays=0.01, history=0, y0=[1, 0, 0], interval=(0, end))
        return jg.solve(problem, throw=False)

    early = solve(10)
    assert early.ok and early(10.0)[0] == pytest.approx(0.84141283618, abs=1e-10)
    assert solve(20).status == solve(1e5).status == jg.Status.UNSTABLE


def test_an_instability_under_a_general_kernel():
    def kernel(t, s):
        return -(0.5 + t / 150) * gamma.pdf(t - s, 20, scale=0.05)

    def status(end):
        problem = jg.IAE.second_kind(kernel=kernel, rhs=1, interval=(0, end))
        return jg.solve(problem, throw=False).status

    assert [status(100), status(230)] == [jg.Status.SUCCESS, jg.Status.UNSTABLE]


def test_an_instability_on_a_grid():
    problem = jg.IAE.delay(
        rate=lambda t, u, past: 1e-3 * laplacian(u) - (0.8 + t / 250) * past,
        delays=1,
        history=modes(15, (1,))[0][0],
        interval=(0, 400),
    )
    assert jg.solve(problem, throw=False).status == jg.Status.UNSTABLE


@pytest.mark.parametrize("order", [1, 0.5])
def test_a_point_that_is_zero_by_symmetry(order):
    (vector, value), t = modes(99, (2,)), np.linspace(0, 0.1, 11)
    problem = jg.IAE.caputo(
        order=order, rate=lambda t, u: laplacian(u), y0=vector[0], interval=(0, 0.1)
    )
    exact = relaxation(order, value, t) @ vector
    assert np.all(np.abs(jg.solve(problem)(t) - exact) <= 1e-8 * np.abs(vector) + 1e-13)


def test_derivatives_do_not_depend_on_the_units_of_the_parameters():
    statuses, false = search_derivatives("forcing in any units", ("rate", "height"), 30)
    assert false == [] and statuses["SUCCESS"] >= 28, statuses


def test_a_step_that_a_delays_edge_meets():
    problem = jg.IAE.delay(
        rate=lambda t, y, past: (t > 1) - past, delays=lambda d: d, history=1, interval=(0, 2)
    )
    slope = jax.jit(jax.grad(lambda d, edge: jg.solve(problem, d, breakpoints=[edge])(1.8)))
    assert np.isnan(slope(0.5, 9.0)) and slope(0.5, 1.0) == pytest.approx(-0.3735, rel=1e-7)


def test_a_kink_in_y_that_lies_within_rounding_of_an_edge():
    """That is a matter of chance, so it takes many bounces to meet one."""
    problem = jg.IAE.second_kind(
        kernel=np.eye(2), nonlinearity=elastic_stop_rate, rhs=[0, 1], interval=(0, 3)
    )

    def exact(gap, stiffness):
        """The free oscillation, on its way back from the stop."""
        speed, turn = jnp.sqrt(1 - gap**2), jnp.sqrt(1 + stiffness)
        leaves = jnp.arcsin(gap) + 2 * jnp.arctan(speed * turn / gap) / turn
        return jnp.sin(jnp.arcsin(gap) + leaves - 3)

    def solved(gap, stiffness):
        return jg.solve(problem, {"gap": gap, "stiffness": stiffness})(3.0)[0]

    slope, right = jax.jit(jax.grad(solved)), jax.jit(jax.grad(exact))
    for p in np.random.default_rng(0).uniform([0.1, 50], [0.7, 300], (600, 2)):
        assert abs(slope(*p) - right(*p)) < 1e-7, p


@pytest.mark.parametrize("name", SEARCHES)
def test_no_false_value_where_things_coincide(name):
    statuses, false = search_special(name, 16)
    assert false == [] and statuses["SUCCESS"] >= 4, statuses
