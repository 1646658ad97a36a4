"""The process around the command line. `python -m stream_detector` stands for the executable."""

import atexit
import contextlib
import os
import sys

from stream_detector.cli.main import main


def run() -> None:
    """Run a command, and end the process with its status."""
    status = 1
    atexit.register(lambda: _exit_before_teardown(status))  # registered first, so it runs last
    try:
        main()
    except SystemExit as ending:
        status = ending.code if isinstance(ending.code, int) else int(ending.code is not None)
        raise


def _exit_before_teardown(status: int) -> None:
    """Kafka clients' threads may still be in native code, and crash if that is torn down."""
    if "confluent_kafka" in sys.modules:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError, ValueError):
                stream.flush()
        os._exit(status)


if __name__ == "__main__":
    run()
