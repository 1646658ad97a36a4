import os
import subprocess
import sys

import pytest

KERNEL = """
from stream_detector.core.compiled import compiled
{statement}

@compiled
def answer():
    return {call}
"""
HELPER = """
from stream_detector.core.compiled import inner
from toy.far.constants import FACTOR

@inner
def helper():
    return {number} * FACTOR
"""


def write(folder, name, text):
    path = folder / "toy" / name
    path.parent.mkdir(parents=True, exist_ok=True)
    (path.parent / "__init__.py").touch()
    path.write_text(text)


def answer(folder):
    """The kernel's result in a new process, and whether it came from the cache."""
    code = "from toy.near.kernel import answer; print(answer(), len(answer.stats.cache_hits))"
    settings = {"STREAM_DETECTOR_CACHE_DIR": str(folder / "cache")}
    result, hits = subprocess.check_output(
        [sys.executable, "-B", "-c", code], cwd=folder, env=os.environ | settings
    ).split()
    return float(result), hits == b"1"


@pytest.mark.parametrize(
    ("statement", "call"),
    [
        ("from toy.near.deep.helpers import (\n    helper,\n)", "helper()"),
        ("from .deep import helpers", "helpers.helper()"),
    ],
)
def test_the_cache_follows_every_file_that_a_kernel_imports(tmp_path, statement, call):
    write(tmp_path, "unused.py", "")
    write(tmp_path, "near/kernel.py", KERNEL.format(statement=statement, call=call))
    write(tmp_path, "near/deep/helpers.py", HELPER.format(number=1.0))
    write(tmp_path, "far/constants.py", "FACTOR = 1")
    assert answer(tmp_path) == (1.0, False)
    write(tmp_path, "unused.py", "CHANGED = True")
    assert answer(tmp_path) == (1.0, True)
    write(tmp_path, "near/deep/helpers.py", HELPER.format(number=22.0))
    assert answer(tmp_path) == (22.0, False)
    write(tmp_path, "far/constants.py", "FACTOR = 2")
    assert answer(tmp_path) == (44.0, False)
