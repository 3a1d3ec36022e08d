"""Run the benchmarks, or those that are named, each in a process of its own."""

import os
import platform
import subprocess
import sys
from pathlib import Path

NAMES = [
    "scalar_family",
    "system_family",
    "two_devices",
    "million",
    "long_interval",
    "abel",
    "scaling",
    "compile_time",
]


def main():
    names = sys.argv[1:] or NAMES
    if unknown := set(names) - set(NAMES):
        sys.exit(f"No benchmark is named {', '.join(unknown)}. Choose from {', '.join(NAMES)}.")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    failed = []
    for name in names:
        print(f"\n## {name}", flush=True)
        if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")]).returncode:
            failed.append(name)
    if failed:
        sys.exit(f'Some did not finish. Run them again: make bench BENCH="{" ".join(failed)}"')


if __name__ == "__main__":
    main()
