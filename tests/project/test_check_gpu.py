"""`make check-gpu`, on the CPU."""

import os
import subprocess
import sys

import pytest
from pages import ROOT

pytestmark = pytest.mark.slow


def check(arguments):
    command = ["make", "check-gpu", f"PYTHON={sys.executable}", f"CHECK_ARGS={arguments}"]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


def test_it_checks_both_precisions_and_says_that_no_gpu_ran():
    done = check("delayed")
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("cpu  ok") == 2 and "NO GPU WAS FOUND" in done.stdout


def test_it_stops_at_its_deadline_and_fails():
    done = check("large --seconds 1")
    assert done.returncode and done.stdout.count("NOT FINISHED") == 2
