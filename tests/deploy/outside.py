"""Runs what a container would run, as a plain process on loopback.

Only addresses and paths are changed: each to a free port or a temporary folder.
"""

import os
import re
import subprocess
import sysconfig
from pathlib import Path

from tests.support.parts import CLI

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def script(name):
    """A command that a Python package has installed."""
    return Path(sysconfig.get_path("scripts"), name)


def passes(*command):
    """The output of a command that must succeed."""
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def image_variables():
    """The Dockerfile's settings for the worker. The tests keep their own compiled code."""
    found = dict(re.findall(r"(STREAM_DETECTOR_\w+)=(\S+)", (ROOT / "Dockerfile").read_text()))
    del found["STREAM_DETECTOR_CACHE_DIR"]
    return found


class Container:
    """A container's view of addresses and paths. `moved` says where each really is."""

    def __init__(self, folder, moved):
        self.folder, self.moved = folder, {key: str(value) for key, value in moved.items()}
        self.process = None
        folder.mkdir(exist_ok=True)

    def translate(self, text):
        known = "|".join(map(re.escape, sorted(self.moved, key=len, reverse=True)))
        left = re.sub(r"127\.0\.0\.1:\d+", "", re.sub(known, "", str(text)))
        assert not re.search(r":\d{4,5}\b|/etc/|/var/lib/", left), f"not provided: {text}"
        return re.sub(known, lambda found: self.moved[found[0]], str(text))

    def mount(self, files):
        """Provide each text of `files` at its path."""
        self.moved |= {path: str(self.folder / Path(path).name) for path in files}
        for path, text in files.items():
            Path(self.moved[path]).write_text(self.translate(text))

    def start(self, command, variables):
        """Start the product with the arguments `command`."""
        env = os.environ | {key: self.translate(value) for key, value in variables.items()}
        self.process = subprocess.Popen([*CLI, *map(self.translate, command)], env=env)
        return self

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def stop(self):
        """What a container runtime does, which must end in exit code 0."""
        self.process.terminate()
        assert self.process.wait(180) == 0
