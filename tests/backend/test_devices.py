"""Each test starts its own processes, because devices are fixed when JAX starts."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from pages import ROOT, blocks, is_script

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).with_name("on_devices.py")


def start(script, *arguments):
    return subprocess.Popen(
        [sys.executable, script, *map(str, arguments)],
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def assert_pass(*processes):
    try:
        for process in processes:
            output = process.communicate(timeout=300)[0]
            assert process.returncode == 0 and "checked" in output, output
    finally:
        for process in processes:
            process.kill()


def test_three_local_devices():
    assert_pass(start(SCRIPT))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_two_processes():
    port = free_port()
    assert_pass(start(SCRIPT, port, 0), start(SCRIPT, port, 1))


def test_the_documented_launch(tmp_path):
    (code,) = filter(is_script, blocks(ROOT / "docs" / "families.md", "python"))
    script, address = tmp_path / "sweep.py", f"127.0.0.1:{free_port()}"
    script.write_text(code)
    assert_pass(start(script, address, 2, 0), start(script, address, 2, 1))
