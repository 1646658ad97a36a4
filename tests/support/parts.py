"""Finding the programs that tests drive, and waiting for them."""

import os
import shutil
import socket
import subprocess
import sys
import time

import pytest

CLI = [sys.executable, "-m", "stream_detector"]


def program(*names):
    """The path of the first of `names` that is installed. Without one: skip, or in CI fail."""
    for name in names:
        if path := shutil.which(name):
            return path
    stop = pytest.fail if os.environ.get("CI") else pytest.skip
    return stop(f"{names[0]} is not installed")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what, seconds=120):
    """The first true result of `condition`. The limit only ends a test that hangs."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return result


def cli(*arguments, **options):
    """Run the executable to its end."""
    return subprocess.run([*CLI, *map(str, arguments)], capture_output=True, text=True, **options)
