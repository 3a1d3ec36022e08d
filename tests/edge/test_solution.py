import sys

import equinox
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jax_galerkin as jg
from jax_galerkin._running import progress

ROTATION = jg.IAE.second_kind(kernel=lambda t, s, w: [[0, -w], [w, 0]], rhs=[1, 0], interval=(0, 2))


@pytest.fixture(scope="module")
def sol():
    return jg.solve(ROTATION, 1.0, n=12, mesh=3)


def test_values_and_slopes_keep_the_shape_of_t(sol):
    t = np.linspace(0, 2, 6).reshape(2, 3)
    np.testing.assert_allclose(sol(t), np.stack([np.cos(t), np.sin(t)], -1), atol=1e-13)
    np.testing.assert_allclose(sol.derivative(t), np.stack([-np.sin(t), np.cos(t)], -1), atol=1e-11)
    assert sol(1).shape == sol.error.shape == (2,)


def test_nan_outside_the_interval(sol):
    assert np.isnan(sol([-1e-9, 2 + 1e-9, np.nan])).all()


def test_coefficients_belong_to_legendre_on_each_element(sol):
    value = jg.legendre(1.0, 12, sol.mesh[1:3]) @ sol.coefficients[1]
    np.testing.assert_allclose(value, sol(1.0), rtol=1e-14)


def test_it_is_a_pytree_with_a_summary(sol):
    np.testing.assert_allclose(jax.jit(lambda sol: sol(1.0))(sol), sol(1.0))
    assert "Solution on [0, 2]: SUCCESS, 2 components, 3 elements" in repr(sol)


def test_solutions_that_were_found_differently_can_be_stacked():
    family = jax.tree.map(lambda *x: jnp.stack(x), *(jg.solve(ROTATION, w) for w in (1.0, 30.0)))
    np.testing.assert_allclose(family(2.0)[:, 0], np.cos([2, 60]), atol=1e-8)
    assert len(family[0].mesh) == 2 < len(family[1].mesh)


def test_plots(sol):
    lines = sol.plot(labels=["x", "y"]).axes[0].lines
    assert [line.get_label() for line in lines] == ["x", "y"]
    np.testing.assert_allclose(lines[0].get_ydata(), np.cos(lines[0].get_xdata()), atol=1e-12)
    family = jg.solve_batch(ROTATION, np.linspace(0.5, 1.5, 9), n=12, estimate=False)
    assert len(family.plot().axes[0].collections) == 2
    plt.close("all")


def test_many_components_are_a_colour_map_and_one_error_in_the_summary():
    starts = np.arange(1.0, 13)
    decay = jg.IAE.second_kind(kernel=-1, rhs=starts, interval=(0, 1))
    sol = jg.solve(decay, n=6)
    assert f"largest estimated error {sol.error.max():.1e}" in repr(sol)
    axes = sol.plot().axes[0]
    assert not axes.lines and axes.get_legend() is None
    np.testing.assert_allclose(axes.collections[0].get_array()[:, -1], starts / np.e, rtol=1e-4)
    assert len(sol.plot(labels=list("abcdefghijkl")).axes[0].lines) == 12
    plt.close("all")


def test_throw_shares_the_program(sol, compilations):
    assert jg.solve(ROTATION, 1.0, n=12, mesh=3, throw=False)(1.0)[0] == sol(1.0)[0]
    assert compilations == []


def test_callable_pytrees_are_differentiated():
    class Decay(equinox.Module):
        rate: jax.Array

        def __call__(self, t, s):
            return -self.rate

    def end(kernel):
        problem = jg.IAE.second_kind(kernel=kernel, rhs=1, interval=(0, 1))
        return jg.solve(problem, n=12, estimate=False)(1.0)

    assert jax.jit(jax.grad(end))(Decay(jnp.array(2.0))).rate == pytest.approx(-np.exp(-2))


@pytest.mark.parametrize("options", [{"n": 8}, {}])
def test_the_kernel_is_called_only_inside_the_triangle(options):
    t0, t1 = 0.1, 0.7

    def kernel(t, s):
        return jnp.where((t0 <= s) & (s <= t) & (t <= t1), 1.0, jnp.nan)

    problem = jg.IAE.first_kind(kernel=kernel, rhs=lambda t: jnp.sin(t - t0), interval=(t0, t1))
    assert jg.solve(problem, **options)(t1) == pytest.approx(np.cos(t1 - t0))


def test_a_long_eager_solve_shows_a_bar_and_a_traced_one_pays_nothing(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)

    def solve():
        problem = jg.IAE.second_kind(kernel=-1, rhs=1, interval=(0, 1))
        return jg.solve(problem, n=2, mesh=2000, estimate=False)

    assert solve()(1.0) == pytest.approx(np.exp(-1))
    assert "100%" in capsys.readouterr().err
    assert "callback" not in jax.jit(solve).lower().as_text()
