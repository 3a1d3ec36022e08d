"""The released versions, from git's history, to measure against."""

import functools
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

FIRST, LATEST = "a1e11f2", "049d5c8"
ROOT = Path(__file__).parents[1]


@functools.cache
def _folder(commit):
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder.name, filter="data")
    Path(folder.name, f"released_{commit}").symlink_to("jax_galerkin")
    return folder


def checkout(commit=FIRST):
    return Path(_folder(commit).name)


def package(commit=FIRST):
    """Under another name, so that both versions can run in one process."""
    sys.path.append(str(checkout(commit)))
    return importlib.import_module(f"released_{commit}")
