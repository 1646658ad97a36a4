"""What a user asks of an analysis, checked once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from stream_detector.analysis.fit import Floats, Integers, usable
from stream_detector.analysis.grid import Combine, parse_step
from stream_detector.core.errors import InputError
from stream_detector.core.times import EARLIEST_MS, LATEST_MS, parse_time
from stream_detector.schedule.special_days import SpecialDays, special_days

Method = Literal["gesd", "structural", "select", "vote"]
Side = Literal["both", "above", "below"]
Time = datetime | date | np.datetime64 | str | float

MAX_FORECAST = 100_000

# An option that only one method reads chooses that method, and is refused with any other.
_OWNERS: dict[str, Method] = {
    "lag": "gesd",
    "quorum": "vote",
    "max_error": "select",
}
_RANGES = {
    "confidence": (0.501, 1 - 1e-12),
    "sigma": (0.7, 7),
    "forecast": (0, MAX_FORECAST),
    "min_significance": (1, math.inf),
    "min_volume": (0, math.inf),
    "quorum": (0.01, 6),
    "max_error": (0, math.inf),
    "iterations": (10, 100_000),
    "seconds": (0.01, 86_400),
    "seed": (0, 2**63),
}


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `analyze`; docs/analysis.md describes each."""

    method: Method | None = None
    confidence: float | None = None
    sigma: float | None = None
    side: Side = "both"
    forecast: int = 0
    start: Time | None = None
    end: Time | None = None
    resolution: str | None = None
    combine: Combine = "mean"
    zone: str | ZoneInfo = "UTC"
    holidays: str | None = None
    events: Mapping[str, Sequence[str | date] | str] = field(default_factory=dict)
    calendar: Path | str | None = None
    min_significance: float = 1.0
    min_volume: float = 0.0
    lag: str | None = None
    quorum: float | None = None
    max_error: float | None = None
    iterations: int | None = None
    seconds: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        choices = {"method": (None, *get_args(Method)), "side": get_args(Side)}
        for name, allowed in (choices | {"combine": get_args(Combine)}).items():
            if (given := getattr(self, name)) not in allowed:
                names = ", ".join(filter(None, allowed))
                raise InputError(f"{name} must be one of {names}, not {given!r:.60}")
        for name, (least, most) in _RANGES.items():
            if (given := getattr(self, name)) is not None and not least <= given <= most:
                limits = f"from {least:g} to {most:g}" if most < 1e18 else f"at least {least:g}"
                limits = "above 0.5 and below 1" if name == "confidence" else limits
                raise InputError(f"{name} must be {limits}, not {given}")
        for name in ("forecast", "iterations", "seed"):
            if not isinstance(getattr(self, name), Integral | None):
                raise InputError(f"{name} must be a whole number")
        if self.confidence is not None and self.sigma is not None:
            raise InputError("give confidence or sigma, not both")
        if self.quorum and self.quorum > 1 and self.quorum % 1:
            raise InputError("quorum must be a share under 1, or a whole number of models")
        for name, owner in _OWNERS.items():
            if getattr(self, name) is not None and self.named_method() != owner:
                raise InputError(f"{name} is an option of the method {owner} only")

    def named_method(self) -> Method | None:
        """The method that was asked for, by its name or by an option of its own."""
        owners = (owner for name, owner in _OWNERS.items() if getattr(self, name) is not None)
        return self.method or next(owners, None)

    def confidence_for(self, method: Method) -> float:
        """The probability that an ordinary value is not reported."""
        if self.sigma is None:
            return self.confidence or (0.95 if method == "gesd" else 0.99)
        return 1 - math.erfc(self.sigma / math.sqrt(2)) / (1 if self.side == "both" else 2)

    def resolution_ms(self) -> int | None:
        """The step that was asked for."""
        return None if self.resolution is None else parse_step(self.resolution)

    def special_days(self) -> SpecialDays | None:
        """The holidays and the user's own days, if any were given."""
        if not (self.holidays or self.events or self.calendar):
            return None
        own = tuple(
            (name, tuple(map(str, [days] if isinstance(days, str | date) else days)))
            for name, days in self.events.items()
        )
        path = Path(self.calendar) if self.calendar else None
        return special_days(self.holidays, own, path, to_zone(self.zone).key)


def to_zone(zone: str | ZoneInfo) -> ZoneInfo:
    """A time zone, from its name."""
    try:
        return ZoneInfo(str(zone))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{zone!r:.60} is not a time zone such as 'Europe/Berlin'") from None


def to_time(given: object, zone: ZoneInfo) -> int:
    """Unix milliseconds of one time. A time that names no zone is in `zone`."""
    if isinstance(given, np.datetime64):
        given = str(given.astype("M8[ms]"))
    return parse_time(given.item() if isinstance(given, np.generic) else given, zone)


def to_times(given: Any, zone: ZoneInfo) -> Integers:
    """Unix milliseconds of datetimes, dates, texts or Unix times, in a list or an array."""
    array = np.asarray(given if hasattr(given, "__len__") else list(given))
    if array.ndim != 1:
        raise InputError("the times must be a flat list or array")
    if array.dtype.kind == "M" and zone.key == "UTC" and not np.isnat(array).any():
        array = array.astype("M8[ms]").astype(np.int64)
        if np.all((array >= EARLIEST_MS) & (array < LATEST_MS)):
            return array
        raise InputError("a time is outside the years 1000 to 8999")
    if array.dtype.kind == "i" and len(array) and 1e11 <= np.abs(array).max() < 1e14:
        return array.astype(np.int64)
    return np.array([to_time(one, zone) for one in array], np.int64)


def to_numbers(given: Any, count: int, name: str) -> Floats:
    """`count` numbers; None, NaN and infinities are missing."""
    try:
        numbers = usable(given if hasattr(given, "__len__") else list(given))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error!s:.100}") from None
    if numbers.shape != (count,):
        raise InputError(f"there are {count} times but {numbers.size} {name}")
    return numbers
