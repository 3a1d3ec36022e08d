import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import SMOOTH, assert_honest, error_and_scale, relative_error

import jax_galerkin as jg


@pytest.mark.parametrize("method", ["indirect", "direct"])
def test_order_is_n_in_every_component(method):
    problem, exact = SMOOTH["shiri"]
    # Breakpoints beyond the interval are ignored, so both meshes share one program.
    coarse, fine = (
        jg.solve(problem, n=4, method=method, breakpoints=np.arange(1, 16) / count)
        for count in (8, 16)
    )
    np.testing.assert_allclose(coarse.mesh, np.linspace(0, 1, 9))
    orders = np.log2(error_and_scale(coarse, exact)[0] / error_and_scale(fine, exact)[0])
    np.testing.assert_allclose(orders, 4, atol=0.2)
    assert_honest(fine, exact)


def test_a_member_with_fewer_elements_than_others_keeps_its_last():
    problem = jg.IAE.second_kind(kernel=-1, rhs=1, interval=(0, 1))
    inside, beyond = [0.5], [2.0]
    values = jax.vmap(lambda x: jg.solve(problem, breakpoints=x, mesh=3, n=8)(0.9))
    np.testing.assert_allclose(values(np.array([inside, beyond])), np.exp(-0.9), rtol=1e-10)


def test_on_given_edges_the_status_says_whether_the_tolerance_is_met():
    problem, exact = SMOOTH["shifted_start"]
    options = {"n": 6, "mesh": [-1, -0.5, 0.2, 1], "breakpoints": [0.0], "throw": False}
    met, missed = (jg.solve(problem, rtol=rtol, **options) for rtol in (1e-4, 1e-10))
    np.testing.assert_allclose(met.mesh, [-1, -0.5, 0, 0.2, 1], atol=1e-15)
    assert met.ok and relative_error(met, exact) < 1e-4
    assert missed.status == jg.Status.TOLERANCE_NOT_MET
    np.testing.assert_array_equal(missed(0.7), met(0.7))


def test_long_convolution():
    problem = jg.IAE.second_kind(kernel=jg.Convolution(jnp.negative), rhs=1, interval=(0, 2000))
    sol = jg.solve(problem, n=20, mesh=200)
    assert relative_error(sol, jnp.cos) < 1e-9
    assert_honest(sol, jnp.cos)


def test_reduced_complex_convolution_goes_through_the_fft():
    problem = jg.IAE(
        A=[[1, 0], [0, 0]],
        kernel=jg.Convolution(lambda lag: [[-1j, 0], [1, jnp.exp(-lag)]]),
        rhs=lambda t: [1, -1j * jnp.expm1(1j * t) - jnp.expm1(-t)],
        interval=(0, 50),
    )
    lowered = jax.jit(lambda: jg.solve(problem, n=10, mesh=75, estimate=False)).lower()
    assert "stablehlo.fft" in lowered.as_text()
    sol = lowered.compile()()
    assert relative_error(sol, lambda t: [jnp.exp(1j * t), 1.0]) < 1e-11


def test_program_does_not_grow_and_reverse_memory_is_linear():
    problem = jg.IAE.second_kind(kernel=lambda t, s, p: p * t * s, rhs=1, interval=(0, 1))

    def lowered(count):
        def end(p):
            return jg.solve(problem, p, n=4, mesh=count, estimate=False)(1.0)

        return jax.jit(jax.grad(end)).lower(1.0)

    small, large = lowered(200), lowered(2000)
    assert large.as_text().count("\n") == small.as_text().count("\n")
    few, many = (x.compile().memory_analysis().temp_size_in_bytes for x in (small, large))
    assert many < 11 * few
