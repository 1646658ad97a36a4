"""Which alerts each receiver has yet to hear, and the receipts that say what it has heard.

A receipt goes into this worker's log at once, and through `NAME.deliveries` into every other's.
So the work left to do follows from Kafka alone, and any worker can take it over.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import orjson

from stream_detector.config.report import ReportSettings
from stream_detector.core.messages import SCHEMA
from stream_detector.core.times import format_time
from stream_detector.notify.receivers.base import Alert
from stream_detector.report.database import Database, fetch
from stream_detector.report.records import TopicRecord, store
from stream_detector.report.tables import RELEASED

WINDOW_ALERTS = 10_000
_ALERTS_PER_RECEIPT = 500

_RECEIPTS = (
    "FROM receipts WHERE receipts.incident = alerts.incident AND receipts.rule = alerts.rule"
)

# News is what was recent when it was said, however long its delivery then takes.
_IS_NEWS = f"""(
    ifnull(fired_ms - started_ms <= :old_after, 0)
    OR ifnull(alerts.published_ms - alerts.ended_ms <= :old_after, 0)
    OR EXISTS (SELECT 1 {_RECEIPTS})
)"""

_ALERT_COLUMNS = "revision, published_ms, json(firing), json(resolved), told_firing, heard"

_PENDING = f"""
SELECT *,
    EXISTS (SELECT 1 {_RECEIPTS} AND receiver = :receiver) AS told_firing,
    EXISTS (SELECT 1 {_RECEIPTS} AND receiver IN (SELECT value FROM json_each(:twins))) AS heard
FROM alerts
WHERE revision >= :revision AND published_ms > :now_ms - :give_up_after AND {_IS_NEWS}
    AND (ended_ms IS NULL
        OR published_ms >= (SELECT since_ms FROM receivers WHERE name = :receiver))
    AND NOT EXISTS (
        SELECT 1 {_RECEIPTS} AND receiver = :receiver
            AND receipts.resolved >= (ended_ms IS NOT NULL)
    )
ORDER BY revision LIMIT {WINDOW_ALERTS}"""

_FIRING = f"""
SELECT *, 1 AS told_firing, 1 AS heard FROM alerts
WHERE revision >= :revision AND ended_ms IS NULL AND {_IS_NEWS}
ORDER BY revision LIMIT {WINDOW_ALERTS}"""

_HELD = f"""
SELECT revision, incident, rule, started_ms, fired_ms,
    coalesce(last_ms, started_ms) AS last_ms,
    coalesce(last_published_ms, fired_ms) AS last_published_ms,
    json_extract(firing, '$.value') IS NULL AS is_silence
FROM alerts JOIN incidents USING (incident)
WHERE revision >= :revision AND alerts.ended_ms IS NULL AND NOT {_IS_NEWS}"""


class HeldAlert(NamedTuple):
    """An open alert that was old when it fired. `last_ms` is its incident's latest anomaly."""

    revision: int
    incident: str
    rule: str
    started_ms: int
    fired_ms: int
    last_ms: int
    last_published_ms: int
    is_silence: bool


class Outbox:
    """The log as the notifiers see it. `publish` hands a record to `NAME.deliveries`.

    The searches begin at a `revision`, and give the one at which a search for others may begin.
    """

    def __init__(
        self, database: Database, settings: ReportSettings, publish: Callable[[bytes], None]
    ) -> None:
        self._database = database
        self._publish = publish
        self._limits = {"old_after": settings.old_after, "give_up_after": settings.give_up_after}

    def pending(
        self, receiver: str, twins: Sequence[str], revision: int, now_ms: int
    ) -> tuple[list[Alert], int]:
        """The first alerts that have changed since `receiver` last heard of them."""
        given = {"receiver": receiver, "twins": orjson.dumps(twins).decode(), "now_ms": now_ms}
        return self._alerts(_PENDING, given | {"revision": revision})

    def firing(self, revision: int) -> tuple[list[Alert], int]:
        """The first alerts that are open and not held back."""
        return self._alerts(_FIRING, {"revision": revision})

    def held(self, revision: int) -> tuple[list[HeldAlert], int]:
        """The open alerts that nobody is to hear of until they are released."""
        rows, following = self._search(", ".join(HeldAlert._fields), _HELD, {"revision": revision})
        return [HeldAlert(*row) for row in rows], following

    def last_backlog_ms(self) -> int:
        """When a worker last said that it had a backlog."""
        with self._database.reading() as database:
            return int(database.execute("SELECT total(published_ms) FROM backlog").fetchone()[0])

    def note_backlog(self, now_ms: int) -> None:
        """Tell the worker that notifies that the end of an old incident may be yet to come."""
        self._note(now_ms, kind="backlog")

    def note_receivers(self, names: Iterable[str], since_ms: int) -> None:
        """Record from when each receiver is owed alerts: `since_ms`, for one that is new."""
        with self._database.reading() as database:
            known = dict(database.execute("SELECT name, since_ms FROM receivers"))
        since = {name: format_time(known.get(name, since_ms)) for name in names}
        self._note(since_ms, kind="receivers", since=since)

    def note_told(self, receiver: str, alerts: Sequence[Alert], now_ms: int) -> None:
        """Record that `receiver` has taken `alerts`."""
        told = [[a.latest[field] for field in ("incident", "rule", "status")] for a in alerts]
        self._note_told(receiver, told, now_ms)

    def release(self, held: Sequence[HeldAlert], now_ms: int) -> None:
        """Record that the receivers are to hear of these alerts, and later of their ends."""
        self._note_told(RELEASED, [[h.incident, h.rule, "firing"] for h in held], now_ms)

    def _note_told(self, receiver: str, told: list[list[str]], now_ms: int) -> None:
        for start in range(0, len(told), _ALERTS_PER_RECEIPT):
            some = told[start : start + _ALERTS_PER_RECEIPT]
            self._note(now_ms, kind="told", receiver=receiver, alerts=some)

    def _note(self, now_ms: int, **fields: Any) -> None:
        value = orjson.dumps({"schema": SCHEMA, **fields})
        self._publish(value)
        with self._database.writing() as database:
            store(database, [TopicRecord("deliveries", 0, 0, now_ms, value)])

    def _alerts(self, query: str, given: dict[str, Any]) -> tuple[list[Alert], int]:
        rows, following = self._search(_ALERT_COLUMNS, query, given)
        alerts = [Alert(*row) for row in rows]
        return alerts, alerts[-1].revision + 1 if len(alerts) == WINDOW_ALERTS else following

    def _search(self, columns: str, query: str, given: dict[str, Any]) -> tuple[list[Any], int]:
        with self._database.reading() as database:
            newest = database.execute("SELECT newest FROM revisions").fetchone()[0]
            rows = fetch(database, columns, query, given | self._limits)
        return sorted(rows, key=lambda row: row[0]), newest + 1
