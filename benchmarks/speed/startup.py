"""How long the command line takes to start, and the demo to print its first live alert."""

import os
import statistics
import subprocess
import time

from tests.support.parts import CLI, free_port


def startup(folder):
    env = os.environ | {"STREAM_DETECTOR_CACHE_DIR": str(folder / "compiled")}
    values = folder / "values.csv"
    values.write_text("timestamp,value\n" + "".join(f"{60 * n},{n % 7}\n" for n in range(100)))
    for arguments in (["--help"], ["run", "--help"], ["replay", "--help"]):
        seconds = statistics.median(wall_seconds(arguments, env) for _ in range(3))
        yield f"stream-detector {' '.join(arguments)}", seconds, "s"
    yield "demo to its first live alert, nothing compiled", first_alert_seconds(env), "s"
    wall_seconds(["replay", values], env)
    yield "replay of 100 values, compiled code cached", wall_seconds(["replay", values], env), "s"


def wall_seconds(arguments, env):
    began = time.monotonic()
    subprocess.run([*CLI, *arguments], env=env, capture_output=True, check=True)
    return time.monotonic() - began


def first_alert_seconds(env):
    command = [*CLI, "demo", "--listen", f"127.0.0.1:{free_port()}", "--duration", "180"]
    began = time.monotonic()
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as demo:
        next(line for line in demo.stdout if "firing" in line and "(history)" not in line)
        seconds = time.monotonic() - began
        demo.terminate()
        demo.communicate()
    return seconds
