"""No success may have a true error above twice its tolerance."""

import jax.numpy as jnp
import numpy as np
import pytest

import jax_galerkin as jg

pytestmark = pytest.mark.slow

R, TRIALS = 3, 60


def draw(random):
    """Index 0 or 1, with null spaces that move, and modes that may grow."""
    rank = random.integers(R + 1)
    return {
        "left": np.linalg.qr(random.normal(size=(R, R)))[0],
        "right": np.linalg.qr(random.normal(size=(R, R)))[0],
        "drift": random.normal(size=(R, R)) * 0.05,
        "kept": (np.arange(R) < rank) * 1.0,
        "kernel": np.eye(R) + random.normal(size=(R, R)) * random.choice([0.2, 1.0]),
        "decay": random.uniform(-0.5, 1, (R, R)) * 10 ** random.uniform(-1, 1),
        "rate": random.uniform(-1, 0.5, R) + 1j * 10 ** random.uniform(0, 1.5, R),
    }


def exact(t, p):
    return jnp.exp(p["rate"] * t).real


def A(t, p):
    return p["left"] @ jnp.diag(p["kept"]) @ (jnp.eye(R) + t * p["drift"]) @ p["right"]


def kernel(t, s, p):
    return p["left"] @ (p["kernel"] * jnp.exp(-p["decay"] * (t - s))) @ p["right"]


def rhs(t, p):
    rate, decay = p["rate"][None, None], p["decay"][..., None]
    integrals = ((jnp.exp(rate * t) - jnp.exp(-decay * t)) / (rate + decay)).real
    memory = jnp.einsum("ia,ab,bc,abc->i", p["left"], p["kernel"], p["right"], integrals)
    return A(t, p) @ exact(t, p) + memory


@pytest.mark.parametrize("method", ["indirect", "direct"])
def test_no_false_success(method):
    random, successes = np.random.default_rng(2024), 0
    for _ in range(TRIALS):
        p, rtol = draw(random), 10 ** random.uniform(-11, -3)
        problem = jg.IAE(A=A, kernel=kernel, rhs=rhs, interval=(0, random.uniform(0.5, 4)))
        sol = jg.solve(problem, p, method=method, rtol=rtol, max_elements=60, throw=False)
        if sol.ok:
            t = np.linspace(*problem.interval, 2001)
            truth = np.exp(p["rate"] * t[:, None]).real
            assert np.all(np.abs(sol(t) - truth).max(0) <= 2 * rtol * np.abs(truth).max(0))
            successes += 1
    assert successes > TRIALS / 2
