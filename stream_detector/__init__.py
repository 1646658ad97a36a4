"""Streaming anomaly detection for metrics.

The names here are the whole Python API. Every module below is internal and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stream_detector.analysis.analyze import analyze
    from stream_detector.analysis.causes.explain import explain
    from stream_detector.api import Detector, Prediction, Verdict
    from stream_detector.core.errors import InputError

__all__ = ["Detector", "InputError", "Prediction", "Verdict", "analyze", "explain"]

# Imported on first use, so that the command line starts without NumPy or Numba.
_HOMES = {
    "Detector": "api",
    "Prediction": "api",
    "Verdict": "api",
    "InputError": "core.errors",
    "analyze": "analysis.analyze",
    "explain": "analysis.causes.explain",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
