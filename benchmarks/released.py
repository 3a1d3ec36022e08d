"""The released version, from git's history, to measure against."""

import functools
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

COMMIT = "a1e11f2"
ROOT = Path(__file__).parents[1]


@functools.cache
def _folder():
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder.name, filter="data")
    Path(folder.name, "released_version").symlink_to("jax_galerkin")
    return folder


def checkout():
    return Path(_folder().name)


def package():
    """Under another name, so that both versions can run in one process."""
    sys.path.append(str(checkout()))
    return importlib.import_module("released_version")
