"""Run the benchmarks, or those that are named, each in a process of its own."""

import os
import platform
import subprocess
import sys
from pathlib import Path

NAMES = [
    "default_families",
    "traced_families",
    "beside_diffrax",
    "beside_a_revision",
    "large_systems",
    "beside_l1",
    "delays",
    "inversion",
    "hard_members",
    "million",
    "long_interval",
    "weakly_singular",
    "brusselator",
    "smile",
    "system_family",
    "two_devices",
    "scaling",
    "tricks",
]
# Some groups use the examples' code, or the tests' problems.
FOLDERS = [str(Path(__file__).parents[1] / name) for name in ("examples", "tests")]
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join(FOLDERS)}


def main():
    names = sys.argv[1:] or NAMES
    if unknown := set(names) - set(NAMES):
        sys.exit(f"No benchmark is named {', '.join(unknown)}. Choose from {', '.join(NAMES)}.")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    failed = []
    for name in names:
        print(f"\n## {name}", flush=True)
        script = Path(__file__).with_name(f"{name}.py")
        if subprocess.run([sys.executable, script], env=ENVIRONMENT).returncode:
            failed.append(name)
    if failed:
        sys.exit(f'Some did not finish. Run them again: make bench BENCH="{" ".join(failed)}"')


if __name__ == "__main__":
    main()
