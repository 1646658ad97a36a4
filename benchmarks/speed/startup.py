"""How long the command line takes to start, with compiled code cached."""

import statistics
import subprocess
import time

from tests.support.parts import CLI


def startup(folder):
    rows = "".join(f"{60 * n},{n % 7}\n" for n in range(100))
    (folder / "100-values.csv").write_text("timestamp,value\n" + rows)
    for arguments in (["--help"], ["run", "--help"], ["replay", "100-values.csv"]):
        seconds = statistics.median(wall_seconds(arguments, folder) for _ in range(3))
        yield f"`stream-detector {' '.join(arguments)}`", f"{seconds:.1f}"


def wall_seconds(arguments, folder):
    began = time.monotonic()
    subprocess.run([*CLI, *arguments], cwd=folder, capture_output=True, check=True)
    return time.monotonic() - began
