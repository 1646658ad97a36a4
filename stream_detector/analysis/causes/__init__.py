"""Root cause: which slice of a metric with dimensions made it change."""

from stream_detector.analysis.causes.baseline import PAST_STEPS
from stream_detector.analysis.causes.search import Cause, Causes, find_causes

__all__ = ["PAST_STEPS", "Cause", "Causes", "find_causes"]
