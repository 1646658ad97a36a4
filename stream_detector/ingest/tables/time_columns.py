"""Which columns of a table hold the time, and how several of them make one."""

import re
from collections.abc import Callable, Sequence

from stream_detector.ingest.tables.cells import Cells
from stream_detector.ingest.tables.header import is_time_name, looks_like_time
from stream_detector.ingest.tables.spellings import NUMERIC_TIME, date_match, is_clock

Test = Callable[[str], object]
Share = Callable[[str, Test], float]

# The columns of a time that is spread over several, and the mark that goes before each.
_PARTS = {
    "year": ("year", ""),
    "month": ("month", "-"),
    "day": ("day|(day|date)[_ ]of[_ ]month", "-"),
    "hour": ("hour|hr", " "),
    "minute": ("minute", ":"),
}


def find_time_columns(header: list[str], share: Share) -> tuple[str, ...]:
    """The time's columns, coarsest first. `share` is how much of a column passes a test."""
    named = [name for name in header if is_time_name(name)]
    parts = {_part(name): name for name in header if _part(name)}
    tests: list[tuple[list[str], Test]] = [
        (named, looks_like_time),
        (header, date_match),
        ([name for name in named if _part(name) in (None, "year")], NUMERIC_TIME.fullmatch),
        (header, looks_like_time),
        (named, NUMERIC_TIME.fullmatch),
    ]
    for names, test in tests:
        if found := [name for name in names if share(name, test) >= 0.5]:
            timed = [name for name in found if share(name, _has_clock) > 0.5]
            if timed:
                return (timed[0],)
            date = min(found, key=lambda name: _part(name) is not None)
            if _part(date) == "year":
                return _in_a_row(parts, list(_PARTS))
            clocks = [name for name in header if share(name, is_clock) > 0.5]
            clock = [max(clocks, key=is_time_name)] if clocks else []
            return date, *(clock or _in_a_row(parts, ["hour", "minute"]))
    return ()


def join_time_columns(names: Sequence[str], columns: Sequence[Cells]) -> Cells:
    """One column that spells the whole time."""
    cells = columns[0]
    for name, column in zip(names[1:], columns[1:], strict=True):
        part = _part(name)
        bare_hour = name == names[-1] and all(s.text in ("9", "99", "") for s in column.shapes)
        ending = ":00" if bare_hour and part in (None, "hour") else ""
        cells = cells.joined(_PARTS[part][1] if part else " ", column, ending)
    return cells


def _part(name: str) -> str | None:
    fitting = (part for part, (names, _) in _PARTS.items() if re.fullmatch(names, name, re.I))
    return next(fitting, None)


def _in_a_row(parts: dict[str | None, str], wanted: list[str]) -> tuple[str, ...]:
    """The columns of the wanted parts, up to the first that is missing."""
    present = [*(part in parts for part in wanted), False]
    return tuple(parts[part] for part in wanted[: present.index(False)])


def _has_clock(shape: str) -> bool:
    match = date_match(shape)
    return bool(match.groupdict().get("hour") if match else looks_like_time(shape))
