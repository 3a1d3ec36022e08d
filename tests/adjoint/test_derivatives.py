import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import cos, exp, sin
from jax.scipy.special import gamma

import jax_galerkin as jg

# A parameter, the ends of the interval, a constant A, and the evaluation time.
POINT = np.array([0.7, 0.2, 1.5, 1.3, 1.1])


def system(x, **options):
    p, t0, t1, lead, t = x
    problem = jg.IAE(
        A=jnp.diag(jnp.array([lead, 0])),
        kernel=lambda t, s, p: [[p, 0], [1, 1]],
        rhs=lambda t, p: [1, sin(p * (t - t0))],
        interval=(t0, t1),
    )
    return jg.solve(problem, p, **options)(t * t1 / 2)


def system_exact(x):
    p, t0, t1, lead, t = x
    first = exp(-p * (t * t1 / 2 - t0) / lead) / lead
    return jnp.array([first, p * cos(p * (t * t1 / 2 - t0)) - first])


def scalar(x, **options):
    p, t0, t1, lead, t = x
    problem = jg.IAE(A=lead, kernel=lambda t, s, p: p, rhs=1, interval=(t0, t1), index=0)
    return jg.solve(problem, p, **options)(t * t1 / 2)


def scalar_exact(x):
    return system_exact(x)[0]


def assert_agree(transform, ours, exact, point=POINT, atol=1e-9):
    expected = jax.jit(transform(exact))(point)
    np.testing.assert_allclose(jax.jit(transform(ours))(point), expected, atol=atol, rtol=0)


@pytest.mark.parametrize(
    ("transform", "options"),
    [
        (jax.jacrev, {"n": 14, "estimate": False}),
        (jax.jacfwd, {"n": 14, "estimate": False, "method": "direct"}),
        (jax.jacrev, {"n": 10, "mesh": 3, "estimate": False, "method": "direct"}),
    ],
)
def test_system(transform, options):
    assert_agree(transform, lambda x: system(x, **options), system_exact)


def along(function):
    return lambda x: jax.jvp(function, (x,), (jnp.arange(1.0, 6.0),))[1]


def in_a_scan(function):
    return lambda x: jax.lax.map(function, jnp.stack([x, 1.1 * x])).sum()


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.grad(along(f)),
        lambda f: along(along(f)),
        lambda f: jax.jacrev(jax.grad(f)),
        lambda f: lambda x: jax.vmap(jax.grad(f))(jnp.stack([x, 1.1 * x])),
        lambda f: jax.grad(lambda x: jax.vmap(f)(jnp.stack([x, 1.1 * x])).sum()),
        lambda f: jax.hessian(in_a_scan(f)),
    ],
    ids=["grad jvp", "jvp jvp", "grad grad", "vmap grad", "grad vmap", "hessian scan"],
)
def test_compositions(transform):
    assert_agree(transform, lambda x: scalar(x, n=14, estimate=False), scalar_exact)


def test_second_order_on_a_mesh():
    assert_agree(jax.hessian, lambda x: scalar(x, n=10, mesh=3, estimate=False), scalar_exact)


def test_members_on_their_own_meshes():
    points = np.array([POINT, POINT * [30, 1, 1, 1, 0.4]])
    assert_agree(
        lambda f: jax.vmap(jax.grad(f)),
        lambda x: scalar(x, n=12, rtol=1e-12, max_elements=50),
        scalar_exact,
        points,
    )


def test_a_moving_breakpoint():
    problem = jg.IAE.second_kind(
        kernel=-1, rhs=lambda t, b: jnp.where(t < b, 1.0, 2.0), interval=(0, 2)
    )

    def ours(b):
        return jg.solve(problem, b, n=12, breakpoints=[b], estimate=False)(1.0)

    assert_agree(jax.grad, ours, lambda b: exp(-1.0) + exp(b - 1), 0.5)


def test_alpha():
    def ours(alpha):
        kernel = jg.WeaklySingular(1, alpha)
        problem = jg.IAE.first_kind(kernel=kernel, rhs=lambda t: t, interval=(0, 1))
        return jg.solve(
            problem, n=12, mesh=np.append(0, 0.3 ** np.arange(20, -1, -1)), estimate=False
        )(0.6)

    assert_agree(jax.grad, ours, lambda a: 0.6**a / gamma(1 - a) / gamma(1 + a), 0.4, atol=1e-8)


def test_complex_at_index_two():
    problem = jg.IAE.first_kind(
        kernel=lambda t, s, w: t - s,
        rhs=lambda t, w: exp(1j * w * t) - 1 - 1j * w * t,
        interval=(0, 1),
        index=2,
    )

    def ours(w):
        return jg.solve(problem, w, n=14, estimate=False)(0.5).imag

    assert_agree(jax.grad, ours, lambda w: -w * w * sin(w / 2), 1.5)


def test_a_failed_solve_has_a_nan_gradient_without_jit():
    problem = jg.IAE.first_kind(kernel=1, rhs=lambda t, p: p + t, interval=(0, 1))
    value, slope = jax.value_and_grad(lambda p: jg.solve(problem, p, n=2, estimate=False)(0.5))(1.0)
    assert np.isnan(value) and np.isnan(slope)


def test_a_nan_loss_counts_as_a_mask_only_beside_members_that_succeed():
    problem = jg.IAE.first_kind(kernel=1, rhs=lambda t, p: p[0] + p[1] * t, interval=(0, 1))

    def loss(scale, offset):
        sol = jg.solve(problem, (offset, scale), n=2, estimate=False)
        return jnp.where(sol.ok, (sol(0.5) - 1) ** 2, 0), (sol(0.5) - 1) ** 2

    one_fails, all_fail = np.array([0.0, 1.0]), np.ones(2)
    alone = jax.jit(jax.vmap(jax.grad(lambda *x: loss(*x)[1]), (None, 0)))
    np.testing.assert_allclose(alone(3.0, one_fails), [4, np.nan])
    together = jax.jit(jax.grad(lambda *x: jax.vmap(loss, (None, 0))(*x)[0].sum()))
    assert together(3.0, one_fails) == pytest.approx(4) and np.isnan(together(3.0, all_fail))


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, p: jnp.cumsum(p * t)[2],
        lambda t, p: jax.lax.cond(p[3] > 0, lambda: t * p[:3].sum(), lambda: p[4]),
    ],
    ids=["cumsum", "cond"],
)
def test_reverse_gradients_through_what_jax_transposes_badly(rhs):
    problem = jg.IAE.second_kind(kernel=0, rhs=rhs, interval=(0, 1))

    def loss(p):
        return jg.solve_batch(problem, p, n=6, estimate=False)(0.7).sum()

    slopes = jax.jit(jax.grad(loss))(np.ones((2, 5)))
    np.testing.assert_allclose(slopes, [[0.7, 0.7, 0.7, 0, 0]] * 2, rtol=1e-13)
