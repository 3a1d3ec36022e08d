"""At order 1 the solution is smooth, but its derivative by the order has terms like t log t."""

import jax
import numpy as np
import pytest
from models import MODELS, forced_relaxation

import jax_galerkin as jg

pytestmark = pytest.mark.slow

PROBLEM, STEP = MODELS["forced relaxation"].on(5.0), 1e-4
TIMES = np.append(np.linspace(0, 5, 101), 3.6648)  # the last is just after the step
FITTED = ("order", "rate", "start", "height")
DRAWS = {
    # y far outgrows its start, so a probe that took that for its size would follow the rate alone.
    "small start": (3.5e-7, {"height": 1, "place": 0.5, "rate": 0.374, "start": 0.05, "step": 0}),
    "late step": (8.6e-6, {"height": -0.16, "place": 3.6647, "rate": 0.67, "start": 0, "step": 1}),
}


@jax.jit
def by_order(p, rtol):
    def values(fitted):
        return jg.solve(PROBLEM, p | fitted, rtol=rtol, ts=TIMES).ys

    direction = {name: float(name == "order") for name in FITTED}
    return jax.jvp(values, ({name: p[name] for name in FITTED},), (direction,))


@pytest.mark.parametrize("name", DRAWS)
def test_it_is_resolved_beside_other_parameters(name):
    rtol, drawn = DRAWS[name]
    p = jax.tree.map(float, drawn | {"order": 1, "length": 5})
    above, below = (forced_relaxation(TIMES, p | {"order": 1 + x}) for x in (STEP, -STEP))
    values, slopes = by_order(p, rtol)
    np.testing.assert_allclose(slopes, (above - below) / (2 * STEP), atol=50 * rtol * values.max())
