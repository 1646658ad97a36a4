"""The process around the command line. `python -m stream_detector` stands for the executable."""

import atexit
import contextlib
import gc
import os
import sys

from stream_detector.cli.main import main


def run() -> None:
    """Run a command, and end the process with its status."""
    # Imports and batches make many objects and hardly any cycles.
    gc.set_threshold(200_000, 20, 20)
    # Matrices here are small, and OpenBLAS's idle threads would spin. `act` leaves the environment
    # of users' programs as it is.
    if "act" not in sys.argv[1:2]:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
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
    gc.freeze()  # Python would search all objects for cycles, several times over.


if __name__ == "__main__":
    run()
