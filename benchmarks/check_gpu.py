"""Check the library on a GPU against exact values, and time it beside the host's CPU and diffrax.

It uses the Python and jax that run it, and needs no network. Each case has a process of its own,
so that they compile side by side and one that hangs can be stopped. Without a GPU it runs on the
CPU at small sizes, which tests only the check itself.
"""

import argparse
import contextlib
import importlib.util
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from timing import duration

ROOT = Path(__file__).parents[1]
# The slowest come first, so that cases which compile side by side finish together.
OURS = ["gradient", "jitted", "large", "pendulum", "tables", "marching", "invert", "delayed"]
OURS += ["fractional", "unplaced", "family"]
DIFFRAX = {
    "gradient": "gradient, diffrax",
    "jitted": "family, diffrax",
    "family": "family, diffrax",
}
MEMBERS, MEMBERS_ON_HOST, FEW_MEMBERS = 1_000_000, 50_000, 1000
SECONDS = 450  # what is unfinished by then is stopped, so that the check ends within 8 minutes
FOLDERS = ("", "examples", "tests", "tests/stress")
ENVIRONMENT = os.environ | {
    "PYTHONPATH": os.pathsep.join(str(ROOT / name) for name in FOLDERS),
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # the processes share one GPU
}


def default_device():
    """Its platform, and a description. Asking here would hold on to the GPU's memory."""
    code = "import jax; d = jax.devices()[0]; print(d.platform, jax.__version__, d.device_kind)"
    output = subprocess.check_output([sys.executable, "-c", code], env=ENVIRONMENT, text=True)
    platform, version, kind = output.strip().split(maxsplit=2)
    return platform, f"jax {version} on {kind}"


class Run:
    """The process of one case. It makes the first call, and then waits for its turn to be timed."""

    def __init__(self, name, precision, platform, size, errors):
        self.key, self.errors = (name, precision, platform), errors
        self.process = subprocess.Popen(
            [sys.executable, ROOT / "benchmarks/gpu_cases.py", name, precision, str(size)],
            env=ENVIRONMENT | ({"JAX_PLATFORMS": "cpu"} if platform == "cpu" else {}),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
        )

    def wait_for_first_call(self):
        self.first = self.process.stdout.readline()

    def timed(self):
        """The warm time if the case passed, and a line for the reader."""
        output = self.process.communicate("\n")[0]
        if self.process.returncode == -signal.SIGKILL:
            return None, "NOT FINISHED in time, or out of memory"
        if self.process.returncode:
            self.errors.seek(0)
            return None, f"FAILED\n{self.errors.read()[-2000:]}"
        (error, allowed, first), warm = json.loads(self.first), json.loads(output)
        line = f"{'ok' if error <= allowed else 'WRONG':<6}error {error:.0e} of {allowed:.0e}"
        times = f", first call {duration(first)}, warm {duration(warm)}"
        return warm if error <= allowed else None, line + times


def run_together(jobs, deadline):
    """The cases compile side by side. Each is then timed while nothing else runs."""
    with contextlib.ExitStack() as stack:
        runs = [Run(*job, stack.enter_context(tempfile.TemporaryFile("w+"))) for job in jobs]
        for run in runs:
            timer = threading.Timer(deadline - time.monotonic(), run.process.kill)
            timer.start()
            stack.callback(timer.cancel)
        for run in runs:
            run.wait_for_first_call()
        for run in runs:
            yield run.key, *run.timed()


def compare(warm, platform):
    print("\nThe time of each peer over ours. Above 1, ours is faster.")
    for (name, precision, where), ours in warm.items():
        peers = {"diffrax": warm.get((DIFFRAX.get(name), precision, where))}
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
    peers = sorted({DIFFRAX[name] for name in ours if name in DIFFRAX})
    if importlib.util.find_spec("diffrax") is None:
        print("diffrax is not installed, so it is not timed.")
        peers = []
    sizes = {platform: size} | ({} if platform == "cpu" else {"cpu": MEMBERS_ON_HOST})
    ways = [(name, *way) for name in ours for way in sizes.items()]
    ways += [(name, platform, size) for name in peers]
    jobs = [(name, x, *rest) for name, *rest in ways for x in ("float64", "float32")]

    warm, failures, cores = {}, 0, os.cpu_count()
    for first in range(0, len(jobs), cores):
        for key, seconds, line in run_together(jobs[first : first + cores], deadline):
            name, precision, where = key
            print(f"  {name:<19}{precision:<9}{where:<5}{line}", flush=True)
            failures += seconds is None and name in OURS
            warm |= {} if seconds is None else {key: seconds}
    compare(warm, platform)
    print(f"\n{failures} checks failed." + " NO GPU WAS FOUND, so none ran." * (platform == "cpu"))
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
