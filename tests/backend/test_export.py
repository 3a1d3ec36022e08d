"""The programs lower for accelerators. Nothing here runs on one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_galerkin as jg
from jax_galerkin._backend.tracing import standard_arithmetic
from jax_galerkin._index.elimination import eliminate

pytestmark = pytest.mark.slow

MIX = np.array([[1, 0.5], [0.25, 1]], np.float32)
PROBLEM = jg.IAE(
    A=[[1, 0], [0, 0]],
    kernel=jg.Convolution(lambda lag, p: jnp.matmul(MIX, MIX * jnp.exp(-p * lag))),
    rhs=lambda t, p: [jnp.cos(p * t), jnp.sin(t)],
    interval=(0, 1),
)


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (lambda p: jg.solve(PROBLEM, p, n=6, mesh=64).derivative(0.5), ()),
        (jax.value_and_grad(lambda p: jg.solve(PROBLEM, p)(1.0)[1]), ()),
        (jax.value_and_grad(lambda p: jg.solve_batch(PROBLEM, p, n=6)(1.0).sum()), (100,)),
        (jax.value_and_grad(lambda p: jg.solve_batch(PROBLEM, p, ts=1.0).ys.sum()), (1000,)),
    ],
    ids=["solve", "adaptive gradient", "batch gradient", "gradient of a default family"],
)
def test_float32_lowers_with_full_precision_products(function, shape):
    export = jax.export.export(jax.jit(function), platforms=["cuda", "rocm", "tpu"])
    with jax.enable_x64(False), jax.default_matmul_precision("bfloat16"):
        text = export(jax.ShapeDtypeStruct(shape, np.float32)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)
    assert "f64" not in text and "callback" not in text.replace("callback_", "")


def test_a_nonlinear_default_family_lowers():
    problem = jg.IAE.caputo(order=0.7, rate=lambda t, y, p: -p * y**3, y0=1, interval=(0, 1))
    function = jax.jit(jax.grad(lambda p: jg.solve_batch(problem, p, max_elements=50)(1.0).sum()))
    with jax.enable_x64(False):
        exported = jax.export.export(function, platforms=["cuda"])(jnp.ones(64, np.float32))
    assert "f64" not in exported.mlir_module() and exported.out_avals[0].shape == (64,)


@pytest.mark.quick
def test_the_platform_that_is_compiled_for_chooses_the_program():
    function = jax.jit(lambda p: jg.solve_batch(PROBLEM, p, n=6, estimate=False)(1.0))
    cpu, cuda = (
        jax.export.export(function, platforms=[name])(np.ones(100, np.float32)).mlir_module()
        for name in ("cpu", "cuda")
    )
    assert "optimization_barrier" in cpu and "optimization_barrier" not in cuda
    assert "cusolver" in cuda and len(cuda) < len(cpu)


@pytest.mark.quick
def test_the_derivative_of_an_elimination_has_no_matrix_product_on_a_gpu():
    """XLA may fuse one with its transposes into a kernel that it cannot compile."""

    def change(matrix):
        def inverse(matrix):
            return eliminate(matrix, jnp.abs(matrix), jnp.ones(5)).inverse

        return jax.jvp(inverse, (matrix,), (matrix,))[1]

    with standard_arithmetic():
        exported = jax.export.export(jax.jit(change), platforms=["cuda"])(np.ones((5, 5, 2)))
    assert "dot_general" not in exported.mlir_module()
