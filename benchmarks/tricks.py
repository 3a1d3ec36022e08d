"""What each trick of the backend gains: the time without it, over the time with it.

Each is timed in a process of its own. A trick that gains under 10% everywhere should be deleted.
"""

import contextlib
import subprocess
import sys

import families
import jax
import numpy as np
from jax.scipy.special import gamma
from timing import once, race, show
from typical_calls import CALLS

import jax_galerkin as jg
from jax_galerkin._backend import fusion, hoisting, loops, program_cache, reductions
from jax_galerkin._families import chunks
from jax_galerkin._linear import chunk_inverse
from jax_galerkin._running import workers


def switch_off(trick):
    if trick == "lanes":
        chunks.vmap_in_lanes = jax.vmap
    if trick == "chunk inverse":
        chunk_inverse.LARGEST = 0
    if trick == "stored":
        fusion._stored.bind = lambda x: x
    if trick == "wide vectors":
        program_cache._WIDE_VECTORS = {}
    if trick == "threads":
        workers.usable_cores = lambda: 1
    if trick in ("threads", "undivided operations"):
        program_cache.ONE_CORE.clear()
    if trick == "light compiling":
        program_cache.FOR_SMALL_ARRAYS.clear()
    if trick == "packing":
        loops._packed = lambda state, _: (state, lambda state: state)
    if trick == "joined reductions":
        reductions._LARGEST_JOINED = 0
    if trick == "inlining":
        jax.disable_jit = lambda _: contextlib.nullcontext()
    if trick == "hoisting":
        hoisting._is_costly = lambda _: False


def with_gamma():
    return jg.IAE.second_kind(
        kernel=jg.WeaklySingular(lambda t, s, a: -1 / gamma(a), lambda a: 1 - a),
        rhs=lambda t, a: t**a / gamma(1 + a),
        interval=(0, 1),
    )


def time_one(trick, case):
    jax.config.update("jax_enable_x64", True)
    switch_off(trick)
    if case == "warm family":
        problem, family = families.scalar(jg), families.pairs(10_000)
        print(*race(lambda: jg.solve_batch(problem, family, n=20), rounds=30))
    elif case == "warm Abel family":
        problem, family = families.abel(jg), families.pairs(1000)
        print(*race(lambda: jg.solve_batch(problem, family), rounds=30))
    elif case == "first solve with a delay":
        print(once(lambda: CALLS["delayed"](2.0)))
    elif case == "first solve with gamma":
        print(once(lambda: jg.solve(with_gamma(), 0.6)))
    else:
        print(once(lambda: jg.solve(families.ringing(jg), np.ones(2))))


def main():
    def timed(*arguments):
        return float(
            subprocess.run(
                [sys.executable, __file__, *arguments], check=True, capture_output=True
            ).stdout
        )

    print(f"jax {jax.__version__}")
    for case, tricks in [
        ("warm family", ["lanes", "chunk inverse", "stored", "wide vectors"]),
        ("warm Abel family", ["threads", "undivided operations"]),
        ("first solve", ["packing", "inlining", "light compiling"]),
        ("first solve with a delay", ["joined reductions"]),
        ("first solve with gamma", ["hoisting"]),
    ]:
        for trick in tricks:
            show(f"{trick}: {case}", f"{timed(trick, case) / timed('none', case):.2f}")


if __name__ == "__main__":
    time_one(*sys.argv[1:]) if sys.argv[1:] else main()
