"""`invert` on noisy samples: its accuracy, and its error and its speed beside PyAbel."""

import functools
import itertools
import os
import warnings
from pathlib import Path

import abel
import jax
import numpy as np
from noisy_problems import (
    KERNELS,
    PROFILES,
    TIMES,
    coverage,
    error_beside_the_best,
    flow_errors,
    noisy,
    rms,
    samples,
    smooth,
)
from timing import duration, once, race, show, target, use_float64

import jax_galerkin as jg

RADII = np.linspace(0, 1, 200)
ABEL, DEPTHS = jg.WeaklySingular(1, 0.5), 1 - RADII[::-1] ** 2  # as in the manual: t = 1 - x²
# The same projection with t = 1 - x, which keeps the times even.
IN_RADIUS = jg.WeaklySingular(lambda t, s: 2 * (1 - s) / (2 - t - s) ** 0.5, 0.5)
CURVES, MANY = 40, 100_000


def accuracy():
    for (name, kernel), level in itertools.product(KERNELS.items(), (0.001, 0.02)):
        values, noise = noisy(samples(kernel, smooth), level, (CURVES,))
        fit = jg.invert(kernel, TIMES, values)
        with warnings.catch_warnings(action="ignore"):  # some strengths are far too high
            ratio = np.median(error_beside_the_best(kernel, values, smooth, fit))
        label = f"{name} at {level:.1%}"
        target(f"{label}: error over that of the best strength", ratio, most=2.5)
        target(f"{label}: error in the noise", np.median(abs(fit.noise / noise - 1)), most=0.1)
        target(f"{label}: share of y inside the band", coverage(fit, smooth), least=0.9)
    path = Path(os.environ.get("JAX_GALERKIN_DATA", "")) / "perfusion_curves.csv"
    if path.exists():
        target("perfusion: mean error in the flow", np.abs(flow_errors(path)).mean(), most=0.05)
    else:
        show("perfusion", "skipped: JAX_GALERKIN_DATA does not name a folder that holds it")


def peer_settings():
    """Its two regularised methods over their strengths, and the others, which have none."""
    options = {"dr": RADII[1], "basis_dir": None}
    daun = functools.partial(abel.daun.daun_transform, verbose=False, **options)
    basex = functools.partial(abel.basex.basex_transform, verbose=False, **options)
    strengths = np.logspace(-1, 6, 29)
    for degree, norm, reg in itertools.product(range(4), ("diff", "L2", "L2c"), strengths):
        yield f"daun {norm}", functools.partial(daun, degree=degree, reg=(norm, reg))
    for sigma, reg in itertools.product((1, 2, 4, 6, 8, 12, 16), strengths):
        yield "basex", functools.partial(basex, sigma=sigma, reg=reg)
    yield "daun nonneg", functools.partial(daun, reg="nonneg")
    yield "hansenlaw", functools.partial(abel.hansenlaw.hansenlaw_transform, dr=RADII[1])
    for name in ("two_point", "three_point", "onion_peeling"):
        yield name, functools.partial(getattr(abel.dasch, f"{name}_transform"), **options)


def projections(profile, level, curves):
    """From the edge to the axis."""
    return noisy(samples(IN_RADIUS, lambda s: profile(1 - s), RADII), level, (curves,))[0]


def error_beside_pyabel():
    cases = list(itertools.product(PROFILES, (0.002, 0.02)))
    values = np.stack([projections(PROFILES[name], level, CURVES) for name, level in cases])
    truth = np.stack([PROFILES[name](RADII) for name, _ in cases])[:, None]

    def errors(found):
        return np.median(rms(np.reshape(np.asarray(found), values.shape) - truth), axis=1)

    image = values.reshape(-1, len(RADII))[:, ::-1]
    names, peers = zip(
        *((name, errors(call(image))) for name, call in peer_settings()), strict=True
    )
    best, least = np.argmin(peers, axis=0), np.min(peers, axis=0)
    ours = errors(jg.invert(ABEL, DEPTHS, values)(1 - RADII**2)) / least
    even = errors(jg.invert(IN_RADIUS, RADII, values)(1 - RADII)) / least
    for i, (name, level) in enumerate(cases):
        target(f"{name} at {level:.1%}: error over PyAbel's ({names[best[i]]})", ours[i], most=1.25)
        show("  the same with t = 1 - x", f"{even[i]:.3g}")


def speed_beside_pyabel():
    values = projections(PROFILES["a core and a ring"], 0.02, MANY)
    image = np.ascontiguousarray(values[:, ::-1])

    def ours(values=values, **options):
        return jg.invert(ABEL, DEPTHS, values, **options)(1 - RADII**2)

    def peer():
        return abel.daun.daun_transform(image, reg=100, dr=RADII[1], verbose=False)

    jax.clear_caches()
    show("one curve, first call", duration(once(lambda: ours(values[0]))))
    show("one curve", duration(race(lambda: ours(values[0]))[0]))
    show(f"{MANY:,} curves, first call", duration(once(ours)))
    own, theirs = race(ours, peer, rounds=5)
    show(f"{MANY:,} curves, each with its own strength and band", duration(own))
    show("PyAbel's daun, at one given strength and with no band", duration(theirs))
    show("our time over PyAbel's", f"{own / theirs:.3g}")
    gappy = np.where(np.eye(100, len(RADII), 5), np.nan, values[:100])
    times = race(lambda: ours(gappy), lambda: ours(values[:100], nonnegative=True), rounds=3)
    show("a curve with missing samples of its own", duration(times[0] / 100))
    show("a curve with nonnegative=True", duration(times[1] / 100))

    for count in (MANY // 10, MANY):
        program = jax.jit(lambda x: jg.invert(ABEL, DEPTHS, x)).lower(values[:count]).compile()
        memory = program.memory_analysis()
        scratch, result = memory.temp_size_in_bytes / 1e6, memory.output_size_in_bytes / 1e6
        show(
            f"{count:,} curves: scratch memory, and the result",
            f"{scratch:.0f} MB, {result:.0f} MB",
        )


if __name__ == "__main__":
    use_float64()
    speed_beside_pyabel()
    accuracy()
    error_beside_pyabel()
