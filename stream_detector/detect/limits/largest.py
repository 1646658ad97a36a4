"""The few largest of a run of numbers, each fading with age."""

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.detect.forecast.seasons import bounded
from stream_detector.detect.state.records import Record

LARGEST = Schema(Field("first", "f4"), Field("second", "f4"), Field("third", "f4"))


@inner
def add(largest: Record, number: float) -> None:
    """Count one more number."""
    number = bounded(number)
    largest.third = max(largest.third, min(largest.second, number))
    largest.second = max(largest.second, min(largest.first, number))
    largest.first = max(largest.first, number)


@inner
def fade(largest: Record, share: float) -> None:
    """Take a share off each."""
    largest.first *= 1 - share
    largest.second *= 1 - share
    largest.third *= 1 - share
