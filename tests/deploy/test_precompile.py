"""The image's compiled code: whatever is missed would be compiled again at every start."""

import re
import sys

from tests.deploy.outside import DEPLOY, ROOT, passes

# Numba names each function that it loads from the cache, or saves to it.
CACHED = re.compile(r"\[cache\] data (?:loaded from|saved to) '.*/(\w+)\.(\w+)-\d+\.py")


def test_precompiling_reaches_every_compiled_function(monkeypatch):
    declared = {
        (path.stem, name)
        for path in (ROOT / "stream_detector").rglob("*.py")
        for name in re.findall(r"^@compiled\ndef (\w+)", path.read_text(), re.M)
    }
    monkeypatch.setenv("NUMBA_DEBUG_CACHE", "1")
    reached = set(CACHED.findall(passes(sys.executable, DEPLOY / "precompile.py")))
    assert reached == declared, "call the missing ones from deploy/precompile.py"
