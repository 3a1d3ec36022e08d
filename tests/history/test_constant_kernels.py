"""The past of a constant kernel is a running sum and a look-up. A sweep must give the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_galerkin as jg
from jax_galerkin._history import sweep


def renewal(kernel):
    windows = jg.Window(kernel, start=lambda p: p[0], end=lambda p: p[1])
    return jg.IAE.second_kind(
        kernel=windows + jg.Window(-0.1, start=2.5), rhs=lambda t: jnp.cos(9 * t), interval=(0, 8)
    )


@pytest.mark.parametrize("window", [(0, 1.3), (0.7, 3.1), (1, 1 + 1e-9), (0, 1e-9), (2, 99)])
def test_a_window_agrees_with_the_sweep(window):
    p, t = np.array(window, float), np.linspace(0, 8, 200)
    options = {"n": 12, "mesh": 70, "estimate": False}
    looked_up = jg.solve(renewal(lambda t, s, p: -1 / (p[1] - p[0])), p, **options)
    swept = jg.solve(renewal(lambda t, s, p: 0 * s - 1 / (p[1] - p[0])), p, **options)
    np.testing.assert_allclose(looked_up(t), swept(t), atol=1e-11)


@pytest.mark.parametrize(
    "problem",
    [
        jg.IAE.caputo(order=1, rate=lambda t, y: -(y**2), y0=1, interval=(0, 1)),
        jg.IAE.delay(rate=lambda t, y, past: -past, delays=0.3, history=1, interval=(0, 1)),
        jg.IAE.second_kind(kernel=jg.Window(-1, start=0.3), rhs=1, interval=(0, 1)),
        jg.IAE(A=[[1, 0], [0, 0]], kernel=[[0, -1], [1, 1]], rhs=[1, 0], interval=(0, 1)),
    ],
    ids=["ordinary derivative", "delay", "window", "DAE"],
)
def test_no_sweep_is_traced(problem, monkeypatch):
    monkeypatch.setattr(sweep, "_sweep", lambda *_: pytest.fail("the past is swept"))
    assert "while" in jax.jit(lambda: jg.solve(problem)(1.0)).lower().as_text()
