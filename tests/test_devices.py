"""Each test starts its own processes, because devices are fixed when JAX starts."""

import os
import socket
import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).with_name("on_devices.py")


def start(*arguments):
    return subprocess.Popen(
        [sys.executable, SCRIPT, *map(str, arguments)],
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
    assert_pass(start())


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert_pass(start(port, 0), start(port, 1))
