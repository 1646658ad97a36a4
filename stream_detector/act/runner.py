"""Runs a configured program, within its time limit."""

import contextlib
import os
import signal
import subprocess

from stream_detector.act.commands import Outcome
from stream_detector.config.act import HostCommand
from stream_detector.core.times import format_duration

_GRACE_S = 5
_STANDARD_ERROR = 2


def run_program(allowed: HostCommand) -> Outcome:
    """Run the program to its end. It is given no part of the message that asked for it.

    Its output goes to our standard error: a pipe would be held open by any service that it
    starts, and a notice would show what it prints to every reader of the topic.
    """
    try:
        child = subprocess.Popen(
            allowed.run,
            cwd=allowed.directory,
            # Our own variables can hold the broker's password.
            env={k: v for k, v in os.environ.items() if not k.startswith("STREAM_DETECTOR_")},
            stdin=subprocess.DEVNULL,
            stdout=_STANDARD_ERROR,
            start_new_session=True,
        )
    except OSError as error:
        return Outcome("failed", f"could not start: {error.filename}: {error.strerror}")
    try:
        code = child.wait(allowed.timeout / 1000)
    except subprocess.TimeoutExpired:
        verb = "was stopped" if _stop_group(child) else "could not be stopped"
        return Outcome("timed_out", f"{verb} at its limit of {format_duration(allowed.timeout)}")
    if code < 0:
        return Outcome("failed", f"was ended by signal {-code}")
    if code > 0:
        return Outcome("failed", f"failed with exit code {code}", code)
    return Outcome("succeeded", "succeeded", 0)


def _stop_group(child: subprocess.Popen[bytes]) -> bool:
    """End the program and all that it started. One that changed its user may be out of reach."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, number)
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(_GRACE_S)
    return child.returncode is not None
