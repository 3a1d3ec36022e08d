"""A search for wrong answers that are reported as successes. `make stress` runs it in full.

A success is false if some component's error, against an exact or an independent solution, is above
its tolerance. A derivative is false if it is a number, and wrong by more than 100 times that.
"""

import argparse
import collections
import concurrent.futures
import functools
import multiprocessing
import os
import re
import sys
import warnings
import zlib

import jax
import numpy as np
from delays import DELAYS
from grids import GRIDS
from hidden import HIDDEN
from kinds import BOX, KINDS
from models import MODELS
from special import SEARCHES

import jax_galerkin as jg

PRECISIONS = {"float64": (-10, -4), "float32": (-4.3, -2.5)}  # exponents of the tolerance
# These also go through solve_batch, where members try each other's meshes.
FAMILIES = [
    "kernel along s",
    "kernel along t - s",
    "f",
    "nonlinear second kind",
    "grid with a pulsed source",
    "narrow pulse in a rate",
]
FAMILY_SIZE = 60
EQUATIONS = KINDS | MODELS | GRIDS | DELAYS | HIDDEN
MODEL_SHARE = 0.3  # of the count, for models and derivatives, whose references take longer
# Shares of their own.
SLOW = {"pendulum of index 3": 0.05} | {x: 0.3 for x in KINDS if x.startswith("Abel constraint")}
# Each entry is one program, with the parameters that it is differentiated by. A jump that moves
# makes all of them NaN, so `place` and the interval's `length` stand apart.
DERIVATIVES = [
    ("kernel along s", ("rate", "height")),
    ("kernel along s", ("length",)),
    ("f", ("place", "rate")),
    ("first kind", ("coupling", "height")),
    ("Abel", ("alpha", "power")),
    ("window", ("place", "other", "rate")),
    ("trough with memory", ("rate", "start")),
    ("predation as Caputo", ("rate", "start")),
    ("dry friction", ("friction",)),
    ("elastic stop", ("stiffness", "gap", "start")),
    ("elastic stop as Caputo", ("stiffness", "gap", "start")),
    ("elastic stop as Caputo", ("length",)),
    ("forced relaxation", ("order", "rate", "start", "height")),
    ("forced relaxation", ("place",)),
    ("fractional threshold", ("order", "level", "height")),
    ("pendulum of index 2", ("angle", "rod")),
    ("grid with a switched reaction", ("rate", "height", "coupling")),
    ("fractional grid, forced", ("alpha", "height", "coupling")),
    ("Mackey-Glass", ("rate", "delay", "ripple", "jump")),
    ("two delays", ("delay", "other", "rate", "jump")),
    ("fractional delay", ("order", "delay", "rate", "jump")),
    ("narrow pulse in a rate", ("area", "rate")),
    ("step beside a delay", ("delay", "rate")),
    ("step beside a delay", ("place",)),
    ("forcing in any units", ("rate", "height")),
]
# These are differentiated in one traced family, large enough to take every kind of round.
FAMILY_DERIVATIVES = [("kernel along s", ("rate", "height")), ("f", ("place", "rate"))]
TRACED_FAMILY_SIZE = 200
DERIVATIVE_TOLERANCES, DERIVATIVE_FACTOR, STEP = (-8.5, -5), 100, 2e-6


def _draw(kind, random, precision, *length):
    p = kind.draw(random, precision, *length)
    return {name: np.dtype(precision).type(value) for name, value in p.items()}


def _times(p, precision):
    """Even ones, and many around the feature, but none within the rounding of a jump."""
    length = p["length"]
    place, width = p.get("place", -length), p.get("width", length / 1000)
    near = place + width * np.linspace(-3, 3, 200)
    t = np.clip(np.append(np.linspace(0, length, 1001), near), 0, length).astype(precision)
    distance = np.abs(t[:, None] - [place, place + width]).min(axis=1)
    return np.where(distance < 100 * np.finfo(precision).eps * length, t[500], t)


def error_over_tolerance(values, truth, rtol):
    """The worst component's largest error, over rtol times that component's largest size."""
    values, truth = (np.asarray(x).reshape(len(x), -1) for x in (values, truth))
    return np.max(np.abs(values - truth).max(axis=0) / (rtol * np.abs(truth).max(axis=0)))


def _alone(kind, random, precision, count, undeclared=None):
    for _ in range(count):
        rtol, p = 10 ** random.uniform(*PRECISIONS[precision]), _draw(kind, random, precision)
        edges = undeclared
        if "shape" in p:
            edges = [p["place"], p["place"] + p["width"] if p["shape"] == BOX else -1]
        declared = edges if random.random() < 0.3 else undeclared
        problem = kind.on(float(p["length"]))
        yield p, rtol, jg.solve(problem, p, rtol=rtol, breakpoints=declared, throw=False)


def _mostly_smooth(kind, random, precision, size):
    """So that a mesh is shared, and the others must be caught on it."""
    members = [_draw(kind, random, precision, 1.0) for _ in range(size)]
    feature = "shape" if "shape" in members[0] else "area"
    return [p | {feature: p[feature] * (random.random() < 0.4)} for p in members]


def _stacked(members):
    return jax.tree.map(lambda *x: np.array(x), *members)


def _in_families(kind, random, precision, count):
    for _ in range(count // FAMILY_SIZE):
        rtol = 10 ** random.uniform(*PRECISIONS[precision])
        members = _mostly_smooth(kind, random, precision, FAMILY_SIZE)
        with warnings.catch_warnings(action="ignore"):
            family = jg.solve_batch(kind.on(1.0), _stacked(members), rtol=rtol)
        family = jax.device_get(family)
        yield from ((p, rtol, family[i]) for i, p in enumerate(members))


def search(name, precision, count, together=False, seed=0, **options):
    """The count of each status, and a line for each false success."""
    jax.config.update("jax_enable_x64", True)
    kind, statuses, false = EQUATIONS[name], collections.Counter(), []
    random = np.random.default_rng([seed, zlib.crc32(f"{name} {precision} {together}".encode())])
    for p, rtol, sol in (_in_families if together else _alone)(
        kind, random, precision, count, **options
    ):
        statuses[jg.Status(int(sol.status)).name] += 1
        if sol.ok:
            t = _times(p, precision)
            truth = kind.truth(t.astype(float), jax.tree.map(float, p))
            excess = error_over_tolerance(sol(t), truth, rtol)
            if not excess <= 1:
                false.append(f"{excess:.3g} times rtol = {rtol!r} with {jax.tree.map(float, p)}")
    return statuses, false


def _difference(kind, t, p, name, step):
    above, below = (np.asarray(kind.truth(t, p | {name: p[name] + x})) for x in (step, -step))
    return (above - below).reshape(len(t), -1) / (2 * step)


def _derivatives_alone(kind, fitted, random, count):
    @jax.jit
    def derivative(p, direction, t, rtol):
        def values(moved):
            sol = jg.solve(kind.on((p | moved)["length"]), p | moved, rtol=rtol)
            return sol(t).reshape(len(t), -1), sol.status

        return jax.jvp(values, ({x: p[x] for x in fitted},), (direction,), has_aux=True)

    for _ in range(count):
        p, by = jax.tree.map(float, _draw(kind, random, "float64")), random.choice(fitted)
        rtol, t = 10 ** random.uniform(*DERIVATIVE_TOLERANCES), _times(p, "float64")
        yield p, by, rtol, t, *derivative(p, {x: float(x == by) for x in fitted}, t, rtol)


def _derivatives_in_families(kind, fitted, random, count):
    t = np.linspace(0, 1, 1001)

    @jax.jit
    def derivative(family, direction, rtol):
        def values(moved):
            sol = jg.solve_batch(kind.on(1.0), family | moved, rtol=rtol, ts=t)
            return sol.ys.reshape(TRACED_FAMILY_SIZE, len(t), -1), sol.status

        return jax.jvp(values, ({x: family[x] for x in fitted},), (direction,), has_aux=True)

    for _ in range(max(count // TRACED_FAMILY_SIZE, 1)):
        members = _mostly_smooth(kind, random, "float64", TRACED_FAMILY_SIZE)
        by, rtol = random.choice(fitted, len(members)), 10 ** random.uniform(*DERIVATIVE_TOLERANCES)
        results = derivative(_stacked(members), {x: 1.0 * (by == x) for x in fitted}, rtol)
        for p, name, *own in zip(members, by, *jax.device_get(results), strict=True):
            yield jax.tree.map(float, p), name, rtol, t, *own


def search_derivatives(name, fitted, count, seed=0, together=False):
    """As `search`, for the derivative of the whole solution by one of the `fitted` parameters."""
    jax.config.update("jax_enable_x64", True)
    kind, statuses, false = EQUATIONS[name], collections.Counter(), []
    random = np.random.default_rng([seed, zlib.crc32(f"{name} {fitted}".encode())])
    derivatives = _derivatives_in_families if together else _derivatives_alone
    for p, by, rtol, t, values, slopes, status in derivatives(kind, fitted, random, count):
        refused = status or np.isnan(slopes).all()
        statuses["NaN derivative" if refused and not status else jg.Status(int(status)).name] += 1
        if refused:
            continue
        # A rate's own unit is one over that of time.
        unit = max(abs(p[by]), 1 / p["length"] if name in HIDDEN and by == "rate" else 1)
        truth, wider = (_difference(kind, t, p, by, x * unit * STEP) for x in (1, 3))
        # Beside a kink that moves, a difference quotient is itself unsure.
        error = np.abs(slopes - truth) - 10 * np.abs(wider - truth)
        error[np.abs(t - p.get("place", -1)) < 4 * unit * STEP] = 0
        scale = np.maximum(np.abs(truth), np.abs(values) / unit).max(axis=0)
        if not (excess := np.max(error / scale) / rtol) <= DERIVATIVE_FACTOR:
            false.append(f"{excess:.3g} times rtol = {rtol!r} by {by} with {p}")
    return statuses, false


def search_special(name, count, seed=0):
    """As `search`, for one of `special.SEARCHES`."""
    jax.config.update("jax_enable_x64", True)
    statuses, false = collections.Counter(), []
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])
    for drawn, value, truth, allowed in SEARCHES[name](random, count):
        statuses["NaN or an error" if value is None else "SUCCESS"] += 1
        if value is not None and not abs(value - truth) <= allowed * abs(truth):
            false.append(f"{value!r} for {float(truth)!r} with {drawn}")
    return statuses, false


def _jobs(names, count, seed):
    """A label and a call for each program."""
    for name in names:
        fewer = round(SLOW.get(name, MODEL_SHARE) * count)
        if name in SEARCHES:
            yield name, functools.partial(search_special, name, fewer, seed)
            continue
        for together in (False, True)[: 1 + (name in FAMILIES)]:
            for precision in PRECISIONS:
                label = f"{name}, {precision}" + ", in families" * together
                size = count if name in KINDS and name not in SLOW else fewer
                yield label, functools.partial(search, name, precision, size, together, seed)
        for fitted in (fitted for each, fitted in DERIVATIVES if each == name):
            label = f"{name}, by {' '.join(fitted)}"
            yield label, functools.partial(search_derivatives, name, fitted, fewer, seed)
        for fitted in (fitted for each, fitted in FAMILY_DERIVATIVES if each == name):
            label = f"{name}, by {' '.join(fitted)}, in families"
            yield label, functools.partial(search_derivatives, name, fitted, 3 * count, seed, True)


def _run(job):
    result = job()
    jax.clear_caches()
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help="all by default")
    parser.add_argument("--count", type=int, default=200, help="for each kind and precision")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="a pattern for the labels, such as ', by'")
    options = parser.parse_args()
    every = _jobs(options.kinds or EQUATIONS | SEARCHES, options.count, options.seed)
    jobs = {label: job for label, job in every if re.search(options.only, label)}
    totals, wrong = collections.Counter(), 0
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(min(os.cpu_count() or 1, 4), context) as pool:
        for label, (statuses, false) in zip(jobs, pool.map(_run, jobs.values()), strict=True):
            refusals = ", ".join(f"{n} {x}" for x, n in statuses.most_common() if x != "SUCCESS")
            print(f"{label:<60}{len(false)} false. Refused: {refusals or 'none'}", flush=True)
            print("".join(f"    FALSE SUCCESS: {line}\n" for line in false), end="")
            totals += statuses
            wrong += len(false)
    refused = 1 - totals["SUCCESS"] / totals.total()
    print(f"\n{totals.total()} problems: {wrong} false successes, {refused:.1%} refused.")
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
