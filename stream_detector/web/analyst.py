"""Runs one analysis in a process of its own.

A thread would share the interpreter's lock with scoring, and could not be stopped.
"""

import asyncio
import contextlib
import os
import signal
import sys

import orjson

from stream_detector.core.errors import InputError
from stream_detector.web.http.replies import ApiError, Json

# Enough for the longest sampler budget, and for compiling on a first run.
MOST_SECONDS = 120
_NICENESS = 10


async def run_analysis(time_ms: list[int], values: list[float], options: Json) -> Json:
    """The result of `analyze`, with every point. An InputError if the series is unfit."""
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", __name__, str(MOST_SECONDS)),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
    )
    try:
        output, _ = await process.communicate(orjson.dumps([time_ms, values, options]))
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
    if process.returncode == -signal.SIGALRM:
        raise ApiError(504, f"the analysis took over {MOST_SECONDS} seconds; give it fewer values")
    if process.returncode:
        raise ApiError(500, "the analysis failed; the worker's log has the cause")
    answer: Json = orjson.loads(output)
    if "error" in answer:
        raise InputError(answer["error"])
    return answer


def _main() -> None:
    # The signal ends this process even if its worker has been killed.
    signal.setitimer(signal.ITIMER_REAL, float(sys.argv[1]))
    os.nice(_NICENESS)
    import numpy as np

    from stream_detector.analysis.analyze import analyze_series
    from stream_detector.analysis.fit import usable
    from stream_detector.analysis.request import Request

    time_ms, values, options = orjson.loads(sys.stdin.buffer.read())
    try:
        found = analyze_series(np.array(time_ms, np.int64), usable(values), Request(**options))
        answer = found.to_json(points=True)
    except InputError as error:
        answer = {"error": str(error)}
    sys.stdout.buffer.write(orjson.dumps(answer, option=orjson.OPT_SERIALIZE_NUMPY))


if __name__ == "__main__":
    _main()
