"""With no options, members try each other's meshes, and each still meets its own tolerance."""

import jax
import numpy as np
import pytest

import jax_galerkin as jg
from jax_galerkin._backend.tracing import with_loops
from jax_galerkin._element.discretisation import Discretisation
from jax_galerkin._element.mesh import Mesh
from jax_galerkin._families.envelope import envelope
from jax_galerkin._march import pipeline
from jax_galerkin._running import fitting, workers

pytestmark = pytest.mark.slow

OSCILLATOR = jg.IAE.second_kind(kernel=lambda t, s, w: w * w * (s - t), rhs=1, interval=(0, 1))
TIMES = np.linspace(0, 1, 400)


def family():
    w = np.linspace(18, 20, 200)
    w[[0, 77, 150]] = 300, np.nan, 120
    return w


def check(sol, w):
    np.testing.assert_allclose(sol(TIMES), np.cos(np.outer(w, TIMES)), atol=1e-8)
    np.testing.assert_array_equal(sol.ok, np.isfinite(w))


@pytest.mark.quick
def test_a_hard_or_failing_member_costs_only_itself():
    with pytest.warns(RuntimeWarning, match="1 of 200 members failed"):
        sol = jg.solve_batch(OSCILLATOR, family())
    check(sol, family())
    assert len(sol[0].mesh) > 30 and max(len(sol[i].mesh) for i in (1, 76, 199)) <= 6


@pytest.mark.filterwarnings("ignore:1 of 200 members failed")
def test_the_number_of_cores_changes_no_digit(monkeypatch, compilations):
    def solved(cores):
        monkeypatch.setattr(workers, "usable_cores", lambda: cores)
        return jg.solve_batch(OSCILLATOR, family())

    one, compiled = solved(1), len(compilations)
    several = solved(5)
    check(several, family())
    np.testing.assert_array_equal(several.coefficients, one.coefficients)
    assert len(compilations) == compiled


@pytest.mark.quick
def test_the_same_under_jit():
    check(jax.jit(lambda w: jg.solve_batch(OSCILLATOR, w, max_elements=80))(family()), family())


def test_an_easy_family_takes_one_element():
    w = np.append(np.linspace(0.5, 2, 99), 40)
    sol = jg.solve_batch(OSCILLATOR, w)
    check(sol, w)
    assert len(sol[50].mesh) == 2 < len(sol[-1].mesh)


def test_one_mesh_serves_a_wide_nonlinear_family():
    def rate(t, y, b):
        return [1 - (b + 1) * y[0] + y[0] ** 2 * y[1], b * y[0] - y[0] ** 2 * y[1]]

    brusselator = jg.IAE.caputo(order=0.7, rate=rate, y0=[1.2, 2.8], interval=(0, 5))
    b = np.linspace(2.5, 3.5, 40)
    sol = jg.solve_batch(brusselator, b)
    assert np.unique(sol.mesh, axis=0, return_counts=True)[1].max() == 37  # all but the pilots
    for member in (0, 39):
        alone = jg.solve(brusselator, b[member], rtol=1e-10)(5 * TIMES)
        np.testing.assert_allclose(sol[member](5 * TIMES), alone, atol=3e-8)


def test_members_with_their_own_delays_keep_their_own_edges():
    # y = 1 - ∫ y up to t - delay, which is 1 - (t - delay) for as long again.
    delayed = jg.IAE.second_kind(kernel=jg.Window(-1, start=lambda d: d), rhs=1, interval=(0, 1))
    delays = np.append(np.full(14, 0.6), np.linspace(0.51, 0.9, 6))

    def values(delays):
        return jg.solve_batch(delayed, delays, ts=TIMES, max_elements=16).ys

    exact = 1 - np.maximum(TIMES - delays[:, None], 0)
    ys, slopes = jax.jit(lambda d: jax.jvp(values, (d,), (np.ones(20),)))(delays)
    np.testing.assert_allclose(ys, exact, atol=1e-12)
    np.testing.assert_allclose(slopes, delays[:, None] < TIMES, atol=1e-10)


def test_a_kernel_that_oscillates_very_fast_is_not_followed_by_its_whole_chunk(monkeypatch):
    counts, survey = [], pipeline.survey_lags

    def counted(*arguments):
        pieces = survey(*arguments)
        with with_loops():
            jax.debug.callback(lambda x: counts.append(np.isfinite(x).sum()), pieces.starts)
        return pieces

    monkeypatch.setattr(pipeline, "survey_lags", counted)
    kernel = jg.Convolution(lambda lag, w: -jax.numpy.cos(w * lag))
    w = np.where(np.arange(40) == 39, 3000, np.linspace(20, 30, 40))
    sol = jg.solve_batch(jg.IAE.second_kind(kernel=kernel, rhs=1, interval=(0, 1)), w, ts=TIMES)
    speed = np.sqrt(w**2 - 0.25)[:, None]
    np.testing.assert_allclose(
        sol.ys, 1 - np.exp(-TIMES / 2) * np.sin(speed * TIMES) / speed, atol=1e-8
    )
    assert 0 < max(counts) < 60  # alone, that member takes several hundred


def peaked(x):
    return jax.numpy.exp(jax.numpy.sin(x))


def test_data_that_oscillate_very_fast_are_not_searched_by_a_whole_chunk(monkeypatch):
    windows, holds_back = [], Discretisation.holds_back

    def counted(system, turns):
        if system.is_trial:
            with with_loops():
                jax.debug.callback(lambda: windows.append(1))
        return holds_back(system, turns)

    monkeypatch.setattr(Discretisation, "holds_back", counted)
    problem = jg.IAE.first_kind(kernel=1, rhs=lambda t, w: peaked(w * t) - 1, interval=(0, 10))
    w = np.where(np.arange(40) == 11, 1e5, np.linspace(2, 3, 40))
    with pytest.warns(RuntimeWarning, match="1 of 40 members failed"):
        sol = jg.solve_batch(problem, w, max_elements=60, ts=10.0)
    exact = w * np.cos(10 * w) * peaked(10 * w)
    np.testing.assert_allclose(np.delete(sol.ys, 11), np.delete(exact, 11), atol=1e-7)
    assert 0 < len(windows) < 150  # that member would take 2048 on each element


def test_one_long_mesh_cannot_pad_a_family_out_of_memory(monkeypatch):
    monkeypatch.setattr(fitting, "_LARGEST_RESULT", 10 * 16 * 1000)
    w = np.append(np.linspace(18, 20, 9), 20_000)
    with pytest.warns(RuntimeWarning, match="1 with MAX_ELEMENTS.*With `ts` they are not"):
        sol = jg.solve_batch(OSCILLATOR, w, rtol=1e-5)
    assert sol.ok[:-1].all()
    np.testing.assert_allclose(
        jg.solve_batch(OSCILLATOR, w, rtol=1e-5, ts=1).ys, np.cos(w), atol=1e-5
    )


@pytest.mark.parametrize(
    ("speeds", "options"),
    [
        ((18, 20), {}),
        ((0.5, 2), {}),
        ((0.5, 2), {"n": 14}),
        ((18, 20), {"breakpoints": lambda w: w / 40}),
    ],
    ids=["a shared mesh", "one element", "a given mesh", "their own meshes"],
)
def test_a_new_size_of_family_reuses_the_programs(speeds, options, compilations):
    def compiled_for(size):
        w = np.linspace(*speeds, size)
        sol = jg.solve_batch(OSCILLATOR, w, ts=TIMES[::50], **options)
        np.testing.assert_allclose(sol.ys, np.cos(np.outer(w, TIMES[::50])), atol=1e-8)
        return len(compilations)

    assert len({compiled_for(size) for size in (100, 1, 5, 37, 101, 5000)}) == 1


def python_loop(more, body, state):
    while more(state):
        state = body(state)
    return state


def envelope_of(*meshes, room=40, margin=1.0):
    edges = np.array([np.pad(x, (0, room + 1 - len(x)), mode="edge") for x in meshes], float)
    stacked = Mesh(edges, np.array([len(x) - 1 for x in meshes], np.int32))
    here = envelope(np, python_loop, stacked, margin, False)
    traced = envelope(jax.numpy, jax.lax.while_loop, stacked, margin, False)
    np.testing.assert_allclose(traced.edges, here.edges)
    return here.edges[: here.elements + 1]


def test_an_envelope_is_fine_wherever_a_mesh_is_and_keeps_common_edges():
    early, late = [0, 0.05, 0.1, 0.15, 0.2, 0.37, 1], [0, 0.37, 0.8, 0.85, 0.9, 0.95, 1]
    edges = envelope_of(early, late)
    widths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    assert edges[-1] == 1 and 0.37 in edges and len(edges) <= 13
    assert widths[(middles < 0.2) | (middles > 0.85)].max() <= 0.053
    assert len(envelope_of(early, late, margin=1.5)) > len(edges)


def test_an_envelope_leaves_out_an_odd_mesh_and_gives_up_without_room():
    usual = np.linspace(0, 1, 5)
    np.testing.assert_allclose(envelope_of(usual, np.linspace(0, 1, 30), usual), usual)
    assert len(envelope_of(usual, usual, room=5, margin=2.0)) == 1
