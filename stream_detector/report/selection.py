"""Which rows of the log a query wants, and the cursor by which a list is read in parts."""

import re
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import orjson

from stream_detector.config.base import FieldError
from stream_detector.core.messages import Severity
from stream_detector.core.search import parse_search
from stream_detector.report.database import fetch
from stream_detector.report.records import SEVERITIES, labels_text

_CURSOR = re.compile(r"(-?[0-9]{1,18})\.(.*)", re.DOTALL)

# A row with no significance, such as a fixed bound's or a silence's, is never too weak.
_COLUMN_TESTS = {
    "end_ms": "time_ms < :end_ms",
    "incident": "incident = :incident",
    "min_significance": "(significance IS NULL OR significance >= :min_significance)",
    "min_severity": "severity >= :min_severity",
}
_SERIES_KEY = "'[' || json_quote(metric) || ',' || labels || ']'"
_WAS_FOUND = f"{_SERIES_KEY} IN (SELECT value FROM json_each(:found))"

OVERLAPS = "(ended_ms IS NULL OR ended_ms >= :start_ms)"
"""The test of `start_ms` for rows that last a while."""
OF_STATUS = {None: "1", "firing": "ended_ms IS NULL", "resolved": "ended_ms IS NOT NULL"}


class Where(NamedTuple):
    """The condition of a query, and the values that it names."""

    sql: str
    given: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Every part that is given must fit.

    Times are those of the values, from `start_ms` up to but not including `end_ms`. A `*` in
    `metric` stands for any text. A series may have more than `labels`, unless `exact` is set.
    `search` is text for `parse_search`. Only alerts, incidents and situations have a severity.
    """

    start_ms: int | None = None
    end_ms: int | None = None
    metric: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    exact: bool = False
    min_significance: float | None = None
    min_severity: Severity | None = None
    incident: str | None = None
    search: str | None = None

    def where(
        self,
        database: sqlite3.Connection,
        source: str,
        also: Sequence[str] = (),
        *,
        after_start: str = "time_ms >= :start_ms",
        **given: Any,
    ) -> Where:
        """The rows of `source` that fit this selection and the conditions `also`."""
        sql = " AND ".join([*also, *self._conditions(after_start)]) or "1"
        given |= self._parameters()
        if not self.search:
            return Where(sql, given)
        # The search runs once for each series, in bulk. As an SQL function it would have to take
        # the interpreter lock for every row.
        series = f"SELECT DISTINCT metric, labels FROM {source} WHERE {sql}"
        keys = [key.encode() for (key,) in fetch(database, _SERIES_KEY, series, given)]
        found = [key.decode() for key in parse_search(self.search).select(keys)]
        return Where(f"{sql} AND {_WAS_FOUND}", given | {"found": orjson.dumps(found).decode()})

    def _parameters(self) -> dict[str, Any]:
        given = vars(self) | {"labels": labels_text(dict(self.labels))}
        given["pattern"] = re.sub(r"[?[]", r"[\g<0>]", self.metric or "")
        given["min_severity"] = SEVERITIES.index(self.min_severity or "info")
        for index, (name, value) in enumerate(self.labels.items()):
            given[f"pair{index}"] = labels_text({name: value})[1:-1]
        return given

    def _conditions(self, after_start: str) -> Iterator[str]:
        """SQL for a table that has the columns of `messages`. It holds none of the user's text."""
        if self.start_ms is not None:
            yield after_start
        yield from (test for name, test in _COLUMN_TESTS.items() if vars(self)[name] is not None)
        if self.metric is not None:
            is_pattern = "*" in self.metric and not self.exact
            yield "metric GLOB :pattern" if is_pattern else "metric = :metric"
        if self.exact:
            yield "labels = :labels"
        elif self.labels:
            # The search in the text is quick, and leaves few rows for the exact test.
            yield from (f"instr(labels, :pair{index})" for index in range(len(self.labels)))
            yield (
                "NOT EXISTS (SELECT key, value FROM json_each(:labels)"
                " EXCEPT SELECT key, value FROM json_each(labels))"
            )


class ResultPage(NamedTuple):
    """Some results, newest first. `next` is the `after` that gives more, on any worker."""

    items: list[dict[str, Any]]
    next: str | None


def newest_first(
    database: sqlite3.Connection,
    key: str,
    columns: str,
    source: str,
    where: Where,
    after: str | None,
    limit: int,
) -> tuple[list[list[Any]], str | None]:
    """Up to `limit` rows of time, `key` and `columns`, and the cursor of the rows that follow."""
    sql, given = where
    if after is not None:
        if not (cursor := _CURSOR.fullmatch(after)):
            raise bad_cursor(after)
        sql += f" AND (time_ms, {key}) < (:after_ms, :after_id)"
        given = given | {"after_ms": int(cursor[1]), "after_id": cursor[2]}
    rows = fetch(
        database,
        f"time_ms, page_key, {columns}",
        f"SELECT *, {key} AS page_key FROM {source} WHERE {sql}"
        f" ORDER BY time_ms DESC, {key} DESC LIMIT :limit",
        given | {"limit": limit + 1},
    )
    rows.sort(key=lambda row: row[:2], reverse=True)
    following = "{}.{}".format(*rows[limit - 1][:2]) if len(rows) > limit else None
    return rows[:limit], following


def bad_cursor(after: str) -> FieldError:
    """The error for an `after` that no query gave out."""
    return FieldError("", "after", f"{after!r:.60} is not the 'next' of an earlier answer")
