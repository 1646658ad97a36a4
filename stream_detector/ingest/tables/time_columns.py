"""Which columns of a table hold the time, and how several of them make one."""

import re
from collections.abc import Callable, Sequence

from stream_detector.ingest.tables.cells import Cells
from stream_detector.ingest.tables.header import is_time_name, looks_like_time
from stream_detector.ingest.tables.spellings import COMPACT, NUMERIC_TIME, date_match, is_clock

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
_LOAD_TIME = re.compile(
    r"(?<![a-z])(load|ingest|insert|updat|modif|export|extract|import|sync|refresh|process|etl|dw"
    r"|snapshot|generat|download|batch|fetch|retriev)",
    re.I,
)
_DATE_NAME = re.compile(r".*(date|day|month|period|dt)([_ ]?(id|key))?", re.I)
_TIME_OF_DAY = re.compile(r"hour|clock|time.?of.?day|start|begin|slot|interval", re.I)
_DURATION = re.compile(
    r"duration|elapsed|length|latency|delay|avg|average|mean|median|total|max|wait|handl|talk|hold"
    r"|response|spent|taken|run.?time|up.?time|down.?time|session|dauer|dur[eé]e",
    re.I,
)


def is_load_time_name(name: str) -> bool:
    """Whether a column's name, such as `loaded_at`, tells of the export and not of the data."""
    return _LOAD_TIME.search(name) is not None


def find_time_columns(
    header: list[str], share: Share, distinct_count: Callable[[str], int]
) -> tuple[str, ...]:
    """The time's columns, coarsest first. `share` is how much of a column passes a test.

    A column that tells when the rows were loaded, or that never changes, is the last choice.
    """
    own = [name for name in header if not is_load_time_name(name)]
    first = _best_columns(own, header, share, distinct_count)
    if not first:
        return _best_columns(header, header, share, distinct_count)
    if any(distinct_count(name) > 1 for name in first):
        return first
    varying = [name for name in own if distinct_count(name) > 1]
    dated = [name for name in varying if is_time_name(name) or not share(name, str.isdecimal)]
    return _best_columns(dated, header, share, distinct_count) or first


def _best_columns(
    candidates: list[str], header: list[str], share: Share, distinct_count: Callable[[str], int]
) -> tuple[str, ...]:
    named = [name for name in candidates if is_time_name(name)]
    parts = {_part(name): name for name in header if _part(name)}
    tests: list[tuple[list[str], Test]] = [
        (named, looks_like_time),
        (candidates, date_match),
        ([name for name in named if _part(name) in (None, "year")], NUMERIC_TIME.fullmatch),
        (candidates, looks_like_time),
        (named, NUMERIC_TIME.fullmatch),
        ([name for name in candidates if _DATE_NAME.fullmatch(name)], _is_compact_date),
    ]
    for names, test in tests:
        if found := [name for name in names if share(name, test) >= 0.5]:
            date = min(found, key=lambda name: _part(name) is not None)
            # A time with a clock is finer than a date alone, unless it changes less often.
            timed = [name for name in found if share(name, _has_clock) > 0.5]
            if timed and 2 * distinct_count(timed[0]) > distinct_count(date):
                return (timed[0],)
            if _part(date) == "year":
                return _in_a_row(parts, list(_PARTS))
            clock = _time_of_day(header, share, distinct_count, distinct_count(date))
            return date, *(clock or _in_a_row(parts, ["hour", "minute"]))
    return ()


def _time_of_day(
    header: list[str], share: Share, distinct_count: Callable[[str], int], dates: int
) -> list[str]:
    """The column of the time of day, if there is one. A duration is spelled just like it."""
    clocks = [
        name
        for name in header
        if share(name, is_clock) > 0.5 and not (_DURATION.search(name) or is_load_time_name(name))
    ]
    named = [name for name in clocks if is_time_name(name)]
    named += [name for name in clocks if _TIME_OF_DAY.search(name)]
    # Under any other name, it counts only if it tells apart rows of one date.
    return (named or [name for name in clocks if distinct_count(name) > dates])[:1]


def _is_compact_date(shape: str) -> bool:
    return len(shape) in (6, 8) and COMPACT.fullmatch(shape) is not None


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
