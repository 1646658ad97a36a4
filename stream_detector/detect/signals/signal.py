"""What a signal is made of, and how it reports."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Schema
from stream_detector.core.units import quantities, quantity
from stream_detector.detect.state.records import Record


class Facts(NamedTuple):
    """What a signal's sentence is made from. `measured` and `usual` are those that it reported."""

    value: float
    expected: float
    measured: float
    usual: float
    unit: str
    step_ms: int
    special_models: Sequence[str]

    def amounts(self, *numbers: float) -> list[str]:
        """Numbers in the series' unit, with enough digits to tell them apart."""
        return quantities(numbers, self.unit)

    def duration(self, steps: float) -> str:
        """A number of steps, as a length of time."""
        return quantity(steps * self.step_ms / 1000, "seconds", digits=2)


class Signal(NamedTuple):
    """One kind of fault.

    Its record is `state.signals.<name>`, whose fields start at zero and return to it at a reset.
    `check(state, profile, work, verdict)` is compiled. It is called with each value that may be
    learned, after the band has judged it; it learns from the value, and may `report` it.
    """

    name: str
    state: Schema
    check: Callable[[Record, Record, Record, Record], None]
    reason: Callable[[Facts], str]
    quotes_readings: bool = False  # where growth is judged, whether its facts are levels or rates


@inner
def report(
    work: Record, significance: float, expected: float, measured: float, usual: float
) -> None:
    """Offer a finding. It is an anomaly if its significance is over 1, and the highest wins.

    `expected` is the value that would have been normal, or NaN if no single value is at fault.
    """
    finding = work.finding
    if significance > finding.significance and not finding.replaces_band:
        finding.significance, finding.expected = significance, expected
        finding.measured, finding.usual = measured, usual
