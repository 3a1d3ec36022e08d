"""Counting the kernels that a program launches on a GPU, and its waits for the host.

The compiled program says what each turn of a loop launches, but not how many turns there are. So
every loop gets a name, and a smaller copy of the job runs on the CPU, with the code that an
accelerator gets, to count the turns.
"""

import collections
import contextlib
import functools
import itertools
import re
from typing import NamedTuple
from unittest import mock

import jax
from jax import lax
from jax.interpreters import mlir

from jax_galerkin._backend import deferred

# These only rename or regroup what is there.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
STEP = re.compile(r"^\s*(?:ROOT )?%\S+ = .*? ([a-z][a-z\-]*)\((?:%|\)|\d|/)", re.MULTILINE)


@contextlib.contextmanager
def named_loops(counts=None):
    """Loops are numbered as they are traced. Any `counts` gets their entries and their turns."""
    while_loop, numbers = lax.while_loop, itertools.count()

    def named(more, body, state):
        name = f"loop{next(numbers)}"

        def counted(what):
            if counts is not None:
                jax.debug.callback(lambda: counts.update([(name, what)]))

        def turn(state):
            counted("turns")
            return body(state)

        counted("entries")
        with jax.named_scope(name):
            return while_loop(more, turn, state)

    jax.clear_caches()
    with mock.patch.object(lax, "while_loop", named):
        yield


def mean_turns(function, *arguments):
    """For the name of each loop. From here on, the CPU gets the code of an accelerator."""
    mlir.register_lowering(deferred._deferred, functools.partial(deferred._lower, False), "cpu")
    counts = collections.Counter()
    with (
        named_loops(counts),
        mock.patch.object(lax, "platform_dependent", lambda *x, cpu, default: default(*x)),
    ):
        jax.block_until_ready(jax.jit(function)(*arguments))
        jax.effects_barrier()
    return {name: counts[name, "turns"] / counts[name, "entries"] for name, _ in counts}


class Cost(NamedTuple):
    launches: float = 0
    waits: float = 0

    def plus(self, other, times=1):
        return Cost(*(x + times * y for x, y in zip(self, other, strict=True)))


def cost_of(program, turns):
    """`program` is the text of a compiled one. Of a conditional, the dearer branch counts."""
    parts = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?:.+\n)*?)\}", program, re.MULTILINE))

    @functools.cache
    def of_part(name):
        return functools.reduce(Cost.plus, map(of_step, parts[name].splitlines()), Cost())

    def of_step(line):
        def inner(key):
            return of_part(re.search(rf"{key}=%([^\s,]+)", line)[1])

        kind = found[1] if (found := STEP.match(line)) else "constant"
        if kind == "while":
            if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                return Cost().plus(inner("body"), int(known[1]))
            count = turns.get(re.findall(r"loop\d+", line)[-1], 0)
            return (
                Cost().plus(inner("body"), count).plus(inner("condition").plus((0, 1)), count + 1)
            )
        if kind == "conditional":
            return max(inner("true_computation"), inner("false_computation")).plus((0, 1))
        return inner("to_apply") if kind == "call" else Cost(launches=kind not in FREE)

    return of_part(re.search(r"^ENTRY %(\S+)", program, re.MULTILINE)[1])
