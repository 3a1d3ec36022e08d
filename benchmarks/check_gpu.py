"""Check the library on a GPU against exact values, and time it beside the host's CPU and diffrax.

It uses the Python and jax that run it, and needs no network. Each case has a process of its own,
so that they compile side by side and one that hangs can be stopped. Without a GPU it runs on the
CPU at small sizes, which tests only the check itself.
"""

import argparse
import concurrent.futures
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import duration

ROOT = Path(__file__).parents[1]
OURS = ["gradient", "family", "large", "tables", "fractional", "delayed", "invert"]  # slowest first
DIFFRAX = ["gradient, diffrax", "family, diffrax"]
MEMBERS, MEMBERS_ON_HOST, FEW_MEMBERS = 1_000_000, 50_000, 1000
SECONDS = 450  # what is unfinished by then is stopped, so that the check ends within 8 minutes
ENVIRONMENT = os.environ | {
    "PYTHONPATH": os.pathsep.join(str(ROOT / name) for name in ("", "examples", "tests")),
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # the processes share one GPU
}


def default_device():
    """Its platform, and a description. Asking here would hold on to the GPU's memory."""
    code = "import jax; d = jax.devices()[0]; print(d.platform, jax.__version__, d.device_kind)"
    output = subprocess.check_output([sys.executable, "-c", code], env=ENVIRONMENT, text=True)
    platform, version, kind = output.strip().split(maxsplit=2)
    return platform, f"jax {version} on {kind}"


def run(name, precision, platform, size, lock, deadline):
    """Whether the case passed, its warm time, and a line for the reader."""
    command = [sys.executable, ROOT / "benchmarks/gpu_cases.py", name, precision, str(size), lock]
    environment = ENVIRONMENT | ({"JAX_PLATFORMS": "cpu"} if platform == "cpu" else {})
    try:
        seconds = max(deadline - time.monotonic(), 0)
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        return False, None, "NOT FINISHED in time"
    if done.returncode:
        return False, None, f"FAILED\n{done.stderr[-2000:]}"
    result = json.loads(done.stdout.splitlines()[-1])
    passed = result["error"] <= result["allowed"]
    line = f"{'ok' if passed else 'WRONG':<6}error {result['error']:.0e} of {result['allowed']:.0e}"
    times = f", first call {duration(result['first'])}, warm {duration(result['warm'])}"
    return passed, result["warm"], line + times


def compare(warm, platform):
    print("\nThe time of each peer over ours. Above 1, ours is faster.")
    for (name, precision, where), ours in warm.items():
        peers = {"diffrax": warm.get((f"{name}, diffrax", precision, where))}
        peers |= {} if platform == "cpu" else {"the CPU": warm.get((name, precision, "cpu"))}
        ratios = [f"{peer} {theirs / ours:.3g}" for peer, theirs in peers.items() if theirs]
        if where == platform and name in OURS and ratios:
            print(f"  {name:<12}{precision:<9}{', '.join(ratios)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(OURS)}; all by default")
    parser.add_argument("--seconds", type=float, default=SECONDS)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(OURS):
        parser.error(f"No case is named {', '.join(unknown)}. Choose from {', '.join(OURS)}.")
    deadline, (platform, description) = time.monotonic() + options.seconds, default_device()
    size = FEW_MEMBERS if platform == "cpu" else MEMBERS
    print(f"{description}. A family has {size:,} members, and its warm time is that of one.")

    ours = options.cases or OURS
    peers = [name for name in DIFFRAX if name.split(",")[0] in ours]
    if importlib.util.find_spec("diffrax") is None:
        print("diffrax is not installed, so it is not timed.")
        peers = []
    ways = [(name, platform, size) for name in ours + peers]
    ways += [(name, "cpu", MEMBERS_ON_HOST) for name in ours if platform != "cpu"]
    jobs = [(name, x, *rest) for name, *rest in ways for x in ("float64", "float32")]

    warm, failures = {}, 0
    with (
        tempfile.NamedTemporaryFile() as lock,
        concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool,
    ):
        futures = {pool.submit(run, *job, lock.name, deadline): job[:3] for job in jobs}
        for future in concurrent.futures.as_completed(futures):
            (name, precision, where), (passed, seconds, line) = futures[future], future.result()
            print(f"  {name:<19}{precision:<9}{where:<5}{line}", flush=True)
            failures += not passed and name in OURS
            warm |= {(name, precision, where): seconds} if passed else {}
    compare(warm, platform)
    print(f"\n{failures} checks failed." + " NO GPU WAS FOUND, so none ran." * (platform == "cpu"))
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
