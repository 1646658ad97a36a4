"""Settings in the forms that the models use."""

import bisect
import zlib
from typing import Any
from zoneinfo import ZoneInfo

from stream_detector.config.detection import DetectionSettings
from stream_detector.core.times import DAY_MS
from stream_detector.detect.state.records import COMBINERS, FORMS, LONG_AGO, NEVER, PROFILE, Array
from stream_detector.schedule.spans import Span
from stream_detector.schedule.special_days import special_days
from stream_detector.schedule.zones import from_wall, transitions

_LOCAL_WEIGHTS = (0.05, 0.2, 0.5, 0.9)


def profile_of(settings: DetectionSettings) -> Array:
    """An array of one PROFILE."""
    accept_ms = NEVER if settings.accept_shift_after == "never" else settings.accept_shift_after
    fields: dict[str, Any] = {
        "sensitivity": settings.sensitivity,
        "min_deviation": settings.min_deviation,
        "min_relative_deviation": settings.min_relative_deviation,
        "min_volume": settings.min_volume,
        "vote_share": settings.vote_share,
        "local_weights": _LOCAL_WEIGHTS if settings.level_weight is None else 0.0,
        "level_weight": settings.level_weight,
        "trend_weight": settings.trend_weight,
        "season_weight": settings.season_weight,
        "accept_after_ms": accept_ms,
        "resolve_after_ms": settings.resolve_after,
        "lateness_ms": settings.allowed_lateness,
        "warm_up_values": settings.warm_up_values,
        "combine": COMBINERS.index(settings.combine),
        "form": FORMS.index(settings.form),
        "watches": (settings.direction != "down", settings.direction != "up"),
        "learns_edge": settings.learn_anomalies_as == "edge",
        "two_in_a_row": settings.two_in_a_row,
    }
    profile = PROFILE.blank()
    for name, value in fields.items():
        profile[name] = -1 if value is None else value
    return profile


class Calendar:
    """The clocks and the special days of one group of settings."""

    def __init__(self, settings: DetectionSettings) -> None:
        self.zone = ZoneInfo(settings.timezone)
        changes = transitions(settings.timezone) if settings.timezone != "UTC" else None
        self._changes_ms: list[int] = changes.start_ms.tolist() if changes else [LONG_AGO]
        self._offsets_ms: list[int] = changes.offset_ms.tolist() if changes else [0]
        own = tuple(settings.special_days.items())
        special = special_days(settings.holidays, own, settings.calendar, settings.timezone)
        self._days: list[int] = special.days.tolist()
        self._names = [special.names[kind] for kind in special.kinds]
        self._spans: dict[int, Span] = {}
        self.is_plain = self._offsets_ms == [0] and not self._days
        # Tells a stored series whether the calendar has changed since it was saved.
        self.stamp = zlib.crc32(repr((self._changes_ms, self._offsets_ms, self._days)).encode())

    def offset(self, time_ms: int) -> tuple[int, int]:
        """How far the clocks are ahead of UTC at a time, and when that next changes."""
        index = bisect.bisect_right(self._changes_ms, time_ms)
        until_ms = self._changes_ms[index] if index < len(self._changes_ms) else NEVER
        return self._offsets_ms[index - 1], until_ms

    def next_special_day(self, after_ms: int) -> tuple[str, Span] | None:
        """The name and span of the first special day that ends after a time."""
        index = bisect.bisect_left(self._days, (after_ms + self.offset(after_ms)[0]) // DAY_MS)
        if index == len(self._days):
            return None
        if index not in self._spans:
            wall_ms = self._days[index] * DAY_MS
            self._spans[index] = (
                from_wall(wall_ms, self.zone),
                from_wall(wall_ms + DAY_MS, self.zone),
            )
        return self._names[index], self._spans[index]
