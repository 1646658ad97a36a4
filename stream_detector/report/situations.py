"""Queries over the log's situations."""

import dataclasses
import re
import sqlite3
from typing import Any

from stream_detector.core.messages import AlertStatus
from stream_detector.report.database import fetch
from stream_detector.report.selection import (
    OF_STATUS,
    OVERLAPS,
    ResultPage,
    Selection,
    Where,
    bad_cursor,
    newest_first,
)

_WORST_FIRST = "severity DESC, score DESC, situation"
# Feedback can come after a situation's last message, so the verdict is read from the notices.
_COLUMNS = """
json(latest), json((
    SELECT body FROM messages INDEXED BY messages_by_incident
    WHERE incident = page_key AND topic = 'notices' AND kind = 'situation_feedback'
    ORDER BY json_extract(body, '$.sequence') DESC LIMIT 1
))"""
_HISTORY = """
SELECT body FROM (
    SELECT body, json_extract(body, '$.sequence') AS sequence,
        min(json_extract(body, '$.sequence')) OVER () AS earliest
    FROM messages INDEXED BY messages_by_incident
    WHERE incident = :situation AND topic = 'situations'
) ORDER BY sequence = earliest DESC, sequence DESC LIMIT :limit"""


def where(database: sqlite3.Connection, selection: Selection, status: AlertStatus | None) -> Where:
    """The situations that fit. Any one member may satisfy what `selection` asks of a series."""
    own = Selection(
        start_ms=selection.start_ms, end_ms=selection.end_ms, min_severity=selection.min_severity
    )
    chosen = own.where(database, "situations", [OF_STATUS[status]], after_start=OVERLAPS)
    of_member = dataclasses.replace(
        selection, start_ms=None, end_ms=None, min_severity=None, min_significance=None
    )
    if of_member == Selection():
        return chosen
    member = of_member.where(database, "members")
    return Where(
        f"{chosen.sql} AND situation IN (SELECT situation FROM members WHERE {member.sql})",
        member.given
        | {name: chosen.given[name] for name in ("start_ms", "end_ms", "min_severity")},
    )


def listed(
    database: sqlite3.Connection, chosen: Where, after: str | None, limit: int
) -> ResultPage:
    """The open situations worst first, then the resolved ones newest first.

    Among the open ones the cursor is a count. Among the resolved ones it has a dot.
    """
    items: list[dict[str, Any]] = []
    if "." not in (after or ""):
        if not re.fullmatch(r"[0-9]{1,9}", after or "0"):
            raise bad_cursor(after or "")
        offset, after = int(after or 0), None
        items = _worst(database, chosen, offset, limit + 1)
        if len(items) > limit:
            return ResultPage(items[:limit], str(offset + limit))
    ended = Where(f"{chosen.sql} AND ended_ms IS NOT NULL", chosen.given)
    room = limit - len(items)
    rows, following = newest_first(
        database, "situation", _COLUMNS, "situations", ended, after, room or 1
    )
    if not room:
        return ResultPage(items, str(offset + limit) if rows else None)
    return ResultPage(items + [_describe(*row[2:]) for row in rows], following)


def one(database: sqlite3.Connection, situation: str) -> dict[str, Any] | None:
    """The latest message of a situation, with its present verdict."""
    query = "SELECT *, situation AS page_key FROM situations WHERE situation = :situation"
    rows = fetch(database, _COLUMNS, query, {"situation": situation})
    return _describe(*rows[0]) if rows else None


def history(database: sqlite3.Connection, situation: str, limit: int) -> list[dict[str, Any]]:
    """A situation's first message and its latest ones, `limit` in all, oldest first."""
    rows = fetch(database, "json(body)", _HISTORY, {"situation": situation, "limit": limit})
    return sorted((body for (body,) in rows), key=lambda body: body["sequence"])


def _worst(
    database: sqlite3.Connection, chosen: Where, offset: int, limit: int
) -> list[dict[str, Any]]:
    rows = fetch(
        database,
        f"-severity, -score, page_key, {_COLUMNS}",
        f"SELECT *, situation AS page_key FROM situations WHERE {chosen.sql} AND ended_ms IS NULL"
        f" ORDER BY {_WORST_FIRST} LIMIT :limit OFFSET :offset",
        chosen.given | {"offset": offset, "limit": limit},
    )
    return [_describe(*row[3:]) for row in sorted(rows, key=lambda row: row[:3])]


def _describe(latest: dict[str, Any], feedback: dict[str, Any] | None) -> dict[str, Any]:
    return latest if feedback is None else latest | {"verdict": feedback.get("verdict")}
