"""Runs a program for only as long as its parent lives: `keeper.py FOLDER PROGRAM [ARGUMENT...]`.

The parent holds this process's standard input open. However the parent ends, `kill -9` included,
the pipe closes; the program is then killed and the folder removed. If the program ends first, so
does this process, and the folder is left for the parent to read the log in.
"""

import os
import shutil
import signal
import subprocess
import sys
import threading


def keep(folder: str, command: list[str]) -> int:
    """Run `command` until it ends or standard input does."""
    program = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    orphaned = threading.Event()

    def watch_parent() -> None:
        os.read(0, 1)
        orphaned.set()
        program.kill()  # all that it holds is thrown away, so there is nothing to stop cleanly

    signal.signal(signal.SIGTERM, lambda *_: program.kill())
    threading.Thread(target=watch_parent, daemon=True).start()
    status = program.wait()
    if orphaned.is_set():
        shutil.rmtree(folder, ignore_errors=True)
    return status


if __name__ == "__main__":
    sys.exit(keep(sys.argv[1], sys.argv[2:]))
