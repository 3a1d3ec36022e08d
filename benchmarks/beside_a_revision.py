"""This version beside another revision: first calls, warm calls, and the cost of small edits.

Usage: beside_a_revision.py [--revision COMMIT] [case ...]

Each case has a process of its own for each version. First calls and edits are in CPU time.
"""

import argparse
import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import families
import jax
import jax.numpy as jnp
import numpy as np
from large_systems import bump, fractional_laplacian, on_square, solving
from timing import duration, race, target
from typical_calls import CALLS

import jax_galerkin as jg

ROOT = Path(__file__).parents[1]
LATEST_RELEASE = "ea293a5"
# The most that each may take: of the revision's time, and for an edit of our own first call.
FIRST_IF_TYPICAL, FIRST, WARM, EDIT = 0.5, 1.25, 1.25, 0.15
FIRSTS = dict.fromkeys(CALLS, FIRST_IF_TYPICAL) | {"jit of 2000": 0.3, "grad of 2000": 0.3}
EDITS = {
    "an int for a float": {"a": 2},
    "rtol = 1e-7": {"a": 2.0, "rtol": 1e-7},
    "rtol = 1e-5": {"a": 2.0, "rtol": 1e-5},
    "adding ts": {"a": 2.0, "ts": np.linspace(0, 1, 10)},
    "another number of times": {"a": 2.0, "ts": np.linspace(0, 1, 50)},
}
WAYS = {"eager": lambda f: f, "jit": jax.jit, "grad": lambda f: jax.jit(jax.grad(f))}


def family(problem, size, way="eager", **options):
    def total(p):
        return jg.solve_batch(problem, p, ts=families.times(problem), **options).ys.sum()

    return functools.partial(WAYS[way](total), families.pairs(size))


def brusselator():
    def rate(t, y, p):
        return [1 - (3 + p[0]) * y[0] + y[0] ** 2 * y[1], (2 + p[0]) * y[0] - y[0] ** 2 * y[1]]

    return jg.IAE.caputo(order=0.7, rate=rate, y0=[1.2, 2.8], interval=(0, 5))


def pendulum():
    """In Cartesian coordinates, with the rod's force as the last unknown."""
    start = np.array([1.0, 0, 0, 0, 0])
    return jg.IAE.nonlinear(
        local=lambda t, u: jnp.append((u - start)[:4], u[:2] @ u[2:4]),
        kernel=-np.eye(5, 4),
        nonlinearity=lambda s, u: [u[2], u[3], -u[4] * u[0], -u[4] * u[1] - 9.81],
        guess=start,
        interval=(0, 10),
        index=2,
    )


def cases():
    scalar, system, one = families.scalar(jg), families.system(jg), np.ones(2)
    calls = {name: functools.partial(call, 2.0) for name, call in CALLS.items()}
    for name, size in families.DEFAULT.items():
        calls[f"{name} family"] = family(getattr(families, name)(jg), size)
    for way in ("jit", "grad"):
        # A trace compiles more ways to solve for a larger family.
        calls |= {f"{way} of {size}": family(scalar, size, way) for size in (10, 100, 2000)}
    return calls | {
        "one element": functools.partial(jg.solve, scalar, one),
        "Brusselator": functools.partial(jg.solve, brusselator(), one),
        "256 Brusselators": family(brusselator(), 256),
        "1000 delays": family(families.delayed(jg), 1000),
        "100 delays, grad": family(families.delayed(jg), 100, "grad"),
        "pendulum": functools.partial(jg.solve, pendulum()),
        "32 by 32": solving(np.outer(bump(32), 2 * bump(32)).ravel(), on_square),
        "200, dense": solving(bump(200), fractional_laplacian(200)),
        "n = 12": family(system, 10_000, n=12),
        "its gradient": family(system, 10_000, "grad", n=12, method="direct", estimate=False),
        "FFT": functools.partial(jg.solve, families.cosine(jg), one, n=20, mesh=200),
    }


def cpu_time(call):
    start = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - start


def time_one(name, with_edits):
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jnp.ones(1) + 1)  # starts the backend
    call = cases()[name]
    times = {"first": cpu_time(call), "warm": race(call)[0]}
    for edit, arguments in EDITS.items() if with_edits else ():
        times[edit] = cpu_time(functools.partial(CALLS[name], **arguments))
    print(json.dumps(times))


def timed(name, root, with_edits=False):
    code = f"import {Path(__file__).stem} as it; it.time_one({name!r}, {with_edits})"
    folders = os.pathsep.join(map(str, (root, ROOT / "benchmarks", ROOT / "tests")))
    environment = os.environ | {"PYTHONPATH": folders, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output([sys.executable, "-Pc", code], env=environment))


def compare(name, revision_root):
    has_edits = name in CALLS and name != "gradient"
    ours, theirs = timed(name, ROOT, has_edits), timed(name, revision_root)
    for key, most in (("first", FIRSTS.get(name, FIRST)), ("warm", WARM)):
        label = f"{name}, {key}: {duration(ours[key])} / {duration(theirs[key])}"
        target(label, ours[key] / theirs[key], most=most)
    for edit in EDITS if has_edits else ():
        target(f"{name}, {edit}: {duration(ours[edit])}", ours[edit] / ours["first"], most=EDIT)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="all by default")
    parser.add_argument("--revision", default=os.environ.get("REVISION", LATEST_RELEASE))
    options, known = parser.parse_args(), list(cases())
    if unknown := set(options.cases) - set(known):
        parser.error(f"No case is named {', '.join(unknown)}. Choose from {', '.join(known)}.")
    print(f"jax {jax.__version__}. Our time over that of {options.revision}:")
    command = ["git", "archive", options.revision, "jax_galerkin"]
    archive = io.BytesIO(subprocess.check_output(command, cwd=ROOT))
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=archive) as files:
        files.extractall(folder, filter="data")
        for name in options.cases or known:
            compare(name, folder)


if __name__ == "__main__":
    main()
