"""Many curves at once. Those that weigh their samples alike share one factorisation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.tracing import standard_arithmetic
from .curve import Curve, Estimate, design_for, estimate, weigh
from .integrals import Integrals
from .posterior import modes_of, rounding

_CHUNK_SAMPLES = 100_000  # in the curves that are estimated at once, so that they stay in the cache


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def estimate_all(nonnegative: bool, integrals: Integrals, curves: Curve) -> Estimate:
    """Each array in `curves` has a leading axis, of length 1 if all curves share it."""
    count, samples = curves.values.shape
    # The search for coefficients that are not negative takes each curve its own number of steps.
    chunk = 1 if nonnegative else int(np.clip(_CHUNK_SAMPLES // samples, 1, count))
    common, differs = _common_weights(curves, chunk)
    design = design_for(integrals, common)
    modes = modes_of(design.matrix, design.to_coefficients)

    def shared(curve: Curve) -> Estimate:
        return estimate(integrals, design, modes, curve, nonnegative)

    results = _in_chunks(shared, curves, chunk)
    if count == 1:
        return results
    (others,) = jnp.nonzero(differs, size=count)

    def redo(turn: Array, results: Estimate) -> Estimate:
        curve = _one(curves, others[turn])
        its_design = design_for(integrals, weigh(curve)[0])
        found = estimate(
            integrals,
            its_design,
            modes_of(its_design.matrix, its_design.to_coefficients),
            curve,
            nonnegative,
        )
        return _written(results, jax.tree.map(lambda x: x[None], found), others[turn])

    return lax.fori_loop(0, differs.sum(), redo, results)


@estimate_all.defjvp
@standard_arithmetic()
def _derivative(nonnegative: bool, primals: Any, tangents: Any) -> tuple[Estimate, Estimate]:
    if primals[1].strength is None:
        raise TypeError(
            "`invert` has derivatives only with a given `strength`, since the one that it chooses "
            "can jump. Call it once without, and pass that result's `strength`."
        )
    return jax.jvp(functools.partial(_differentiable, nonnegative), primals, tangents)


def _differentiable(nonnegative: bool, integrals: Integrals, curves: Curve) -> Estimate:
    count = len(curves.values)

    def one(weights: Array, curve: Curve) -> Estimate:
        return estimate(integrals, design_for(integrals, weights), None, curve, nonnegative)

    @jax.checkpoint
    def alone(index: Array) -> Estimate:
        curve = _one(curves, index)
        return one(weigh(curve)[0], curve)

    def one_by_one() -> Estimate:
        return lax.map(alone, jnp.arange(count))

    def together() -> Estimate:
        return _for_each(functools.partial(one, common), curves)

    # Weights that are equal need not have equal derivatives, unless they come from the same noise.
    if count == 1 or nonnegative or any(len(x) > 1 for x in jax.tree.leaves(curves[1:])):
        return one_by_one()
    common, differs = _common_weights(curves, count)
    return lax.cond(jnp.any(differs), one_by_one, together)


def _common_weights(curves: Curve, chunk: int) -> tuple[Array, Array]:
    """The weights that most curves have, and which sound curves have others."""

    def signature(curve: Curve) -> Array:
        weights, _, faults = weigh(curve)
        mixed = weights @ jnp.sin(jnp.arange(len(weights), dtype=weights.dtype) ** 2)
        return jnp.where(faults == 0, mixed, np.nan)

    # A value that more than half of them share is their median. NaN sorts last.
    signatures = _in_chunks(signature, lax.stop_gradient(curves), chunk)
    typical = jnp.argsort(signatures)[jnp.sum(~jnp.isnan(signatures)) // 2]
    common = weigh(_one(curves, typical))[0]

    def differs(curve: Curve) -> Array:
        weights, _, faults = weigh(curve)
        return (faults == 0) & jnp.any(jnp.abs(weights - common) > rounding(common) * common)

    return common, _in_chunks(differs, curves, chunk)


def _in_chunks(function: Callable[[Curve], Any], curves: Curve, chunk: int) -> Any:
    """`function` of every curve, written in place. The last chunk may overlap the one before."""
    count = len(curves.values)
    if chunk == count:
        return _for_each(function, curves)

    def turn(number: Array, results: Any) -> Any:
        first = jnp.minimum(number * chunk, count - chunk)
        return _written(results, _for_each(function, _part(curves, first, chunk)), first)

    shapes = jax.eval_shape(functools.partial(_for_each, function), curves)
    return lax.fori_loop(0, -(-count // chunk), turn, jax.tree.map(jnp.zeros_like, shapes))


def _part(curves: Curve, first: Array, size: int) -> Curve:
    return jax.tree.map(
        lambda x: lax.dynamic_slice_in_dim(x, first, size) if len(x) > 1 else x, curves
    )


def _one(curves: Curve, index: Array) -> Curve:
    return jax.tree.map(lambda x: x[0], _part(curves, index, 1))


def _for_each(function: Callable[[Curve], Any], curves: Curve) -> Any:
    """What all curves share is not mapped, so that what follows from it is computed once."""
    axes = jax.tree.map(lambda x: 0 if len(x) > 1 else None, curves)
    inputs = jax.tree.map(lambda x: x if len(x) > 1 else x[0], curves)
    return jax.vmap(function, (axes,), axis_size=len(curves.values))(inputs)


def _written(results: Any, part: Any, first: Array) -> Any:
    return jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, first, 0), results, part)
