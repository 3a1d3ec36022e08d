"""The creep example, as a whole, beside the released version's.

It reads polymer_relaxation.csv in the folder that JAX_GALERKIN_DATA names, or else generates data.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import released
from timing import duration, once, target


def run(root):
    data = Path(os.environ.get("JAX_GALERKIN_DATA", ""), "polymer_relaxation.csv").resolve()
    command = [sys.executable, root / "examples" / "creep_compliance.py", *[data] * data.exists()]
    environment = os.environ | {"PYTHONPATH": str(root.resolve()), "MPLBACKEND": "Agg"}
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)


def main():
    theirs, ours = once(lambda: run(released.checkout())), once(lambda: run(released.ROOT))
    target(f"{duration(ours)} / {duration(theirs)} at {released.FIRST}", ours / theirs, most=0.333)


if __name__ == "__main__":
    main()
