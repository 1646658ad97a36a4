"""The kernel runs as plain Python too, so that a debugger can step through it."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from stream_detector import Detector

SCRIPT = """
import json, sys
from stream_detector import Detector
times, values, counter = json.load(sys.stdin)
print(json.dumps(Detector(counter=counter).judge_arrays(times, values)["upper"].tolist()))
"""


@pytest.mark.parametrize("counter", [False, True])
def test_it_gives_the_same_bands(counter):
    times = 1_767_571_200 + 3600 * np.arange(220)
    values = 100 - 40 * np.cos(times * np.pi / 43_200) + np.random.default_rng(0).normal(0, 2, 220)
    values[200] += 100
    values = np.cumsum(values) if counter else values
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        input=json.dumps([times.tolist(), values.tolist(), counter]),
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    compiled = Detector(counter=counter).judge_arrays(times, values)["upper"]
    assert json.loads(done.stdout) == pytest.approx(compiled.tolist(), rel=1e-3, nan_ok=True)
