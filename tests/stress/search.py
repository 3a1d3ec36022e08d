"""A search for wrong answers that are reported as successes. `make stress` runs it in full.

A success is false if some component's error, against the exact solution, is above its tolerance.
"""

import argparse
import collections
import concurrent.futures
import multiprocessing
import os
import sys
import warnings
import zlib

import jax
import jax.numpy as jnp
import numpy as np
from kinds import BOX, KINDS, draw

import jax_galerkin as jg

PRECISIONS = {"float64": (-10, -4), "float32": (-4.3, -2.5)}  # exponents of the tolerance
# These also go through solve_batch, where members try each other's meshes.
FAMILIES = ["kernel along s", "kernel along t - s", "f", "nonlinear second kind"]
FAMILY_SIZE = 60


def _draw(random, length, precision):
    p = draw(random, length, precision)
    return {name: np.dtype(precision).type(value) for name, value in p.items()}


def _times(p, length, precision):
    """Even ones, and many around the feature, but none within the rounding of a jump."""
    near = p["place"] + p["width"] * np.linspace(-3, 3, 200)
    t = np.clip(np.append(np.linspace(0, length, 1001), near), 0, length).astype(precision)
    distance = np.abs(t[:, None] - [p["place"], p["place"] + p["width"]]).min(axis=1)
    return np.where(distance < 100 * np.finfo(precision).eps * length, t[0], t)


def _excess(values, truth, rtol):
    values, truth = (np.asarray(x).reshape(len(x), -1) for x in (values, truth))
    return np.max(np.abs(values - truth).max(axis=0) / (rtol * np.abs(truth).max(axis=0)))


def _alone(kind, random, precision, count, undeclared=None):
    for _ in range(count):
        length, rtol = (
            random.choice([0.5, 1.0, 3.0]).item(),
            10 ** random.uniform(*PRECISIONS[precision]),
        )
        p = _draw(random, length, precision)
        edges = [p["place"], p["place"] + p["width"] if p["shape"] == BOX else -1]
        declared = edges if random.random() < 0.3 else undeclared
        yield p, rtol, jg.solve(kind.on(length), p, rtol=rtol, breakpoints=declared, throw=False)


def _in_families(kind, random, precision, count):
    for _ in range(count // FAMILY_SIZE):
        rtol = 10 ** random.uniform(*PRECISIONS[precision])
        members = [_draw(random, 1.0, precision) for _ in range(FAMILY_SIZE)]
        # Mostly smooth ones, so that a mesh is shared, and the others must be caught on it.
        members = [p | {"shape": p["shape"] * (random.random() < 0.4)} for p in members]
        with warnings.catch_warnings(action="ignore"):
            family = jg.solve_batch(
                kind.on(1.0), jax.tree.map(lambda *x: np.array(x), *members), rtol=rtol
            )
        family = jax.device_get(family)
        yield from ((p, rtol, family[i]) for i, p in enumerate(members))


def search(name, precision, count, together=False, seed=0, **options):
    """The count of each status, and a line for each false success."""
    jax.config.update("jax_enable_x64", True)
    kind, statuses, false = KINDS[name], collections.Counter(), []
    random = np.random.default_rng([seed, zlib.crc32(f"{name} {precision} {together}".encode())])
    exact = jax.jit(jax.vmap(lambda t, p: jnp.asarray(kind.exact(t, p)), (0, None)))
    for p, rtol, sol in (_in_families if together else _alone)(
        kind, random, precision, count, **options
    ):
        statuses[jg.Status(int(sol.status)).name] += 1
        if sol.ok:
            t = _times(p, p["length"], precision)
            excess = _excess(sol(t), exact(t.astype(float), jax.tree.map(float, p)), rtol)
            if not excess <= 1:
                false.append(f"{excess:.3g} times rtol = {rtol!r} with {jax.tree.map(float, p)}")
    return statuses, false


def _run(job):
    result = search(*job)
    jax.clear_caches()
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help="all by default")
    parser.add_argument("--count", type=int, default=200, help="for each kind and precision")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jobs = [
        (name, precision, options.count, together, options.seed)
        for name in options.kinds or KINDS
        for together in (False, True)[: 1 + (name in FAMILIES)]
        for precision in PRECISIONS
    ]
    totals, wrong = collections.Counter(), 0
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(min(os.cpu_count() or 1, 4), context) as pool:
        for job, (statuses, false) in zip(jobs, pool.map(_run, jobs), strict=True):
            label = f"{job[0]}, {job[1]}" + ", in families" * job[3]
            refusals = ", ".join(f"{n} {x}" for x, n in statuses.most_common() if x != "SUCCESS")
            print(f"{label:<48}{len(false)} false. Refused: {refusals or 'none'}", flush=True)
            print("".join(f"    FALSE SUCCESS: {line}\n" for line in false), end="")
            totals += statuses
            wrong += len(false)
    refused = 1 - totals["SUCCESS"] / totals.total()
    print(f"\n{totals.total()} problems: {wrong} false successes, {refused:.1%} refused.")
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
