"""What the models say about values."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.detect.state.records import NONE

NO_INCIDENT = NONE


class Status(IntEnum):
    """What became of a value. Those up to WARMING_UP are usable; the rest changed no model."""

    JUDGED = 0
    WARMING_UP = 1
    MISSING = 2
    DUPLICATE = 3
    LATE = 4
    FUTURE = 5


VERDICT = np.dtype(
    [
        ("value", np.float64),  # what was judged: for a counter, its rate a second
        ("expected", np.float64),  # this and the next five are NaN unless JUDGED
        ("lower", np.float64),
        ("upper", np.float64),
        ("score", np.float64),
        ("threshold", np.float64),
        ("sigmas", np.float64),  # the value's distance from `expected`, in standard errors
        ("incident_ms", np.int64),  # start of the incident open after this row, or NO_INCIDENT
        ("step_ms", np.int64),  # the series' usual step as known after this row, or 0
        ("status", np.uint8),
        ("anomaly", np.bool_),
        ("newest", np.bool_),  # whether the row set the series' clock, even back
        ("counter", np.bool_),  # whether the series was read as a counter at this row
    ],
    align=True,
)


class ModelScore(NamedTuple):
    """One model's opinion of one value. It is `counted` unless it has been too inaccurate."""

    name: str
    prediction: float
    score: float
    counted: bool


class Explanation(NamedTuple):
    """Why a value is anomalous. `direction` is `up` or `down`; `reason` is one sentence."""

    direction: str
    models: list[ModelScore]
    reason: str


class Notice(NamedTuple):
    """A change that the models made by themselves, such as `special_model_created`."""

    row: int
    kind: str
    text: str


@dataclass
class Verdicts:
    """One VERDICT for each row of a batch, an explanation for each anomalous row, and notices."""

    rows: NDArray[Any]
    explanations: dict[int, Explanation] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
