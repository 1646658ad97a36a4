"""What each receiver is still owed, and the receipts that say what it has taken.

A receipt goes into this worker's log at once, and through `NAME.deliveries` into every other's.
So the work left to do follows from Kafka alone, and any worker can take it over.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import orjson

from stream_detector.config.report import ReportSettings
from stream_detector.core.messages import SCHEMA
from stream_detector.core.times import format_time
from stream_detector.notify.items import AlertItem, HeartbeatItem, Item, SituationItem
from stream_detector.notify.receivers.base import Receiver
from stream_detector.report.database import Database, fetch
from stream_detector.report.records import SEVERITIES, TopicRecord, store
from stream_detector.report.tables import RELEASED

WINDOW_ITEMS = 10_000
"""The most items that one search gives."""
_ITEMS_PER_RECEIPT = 500


class _Source(NamedTuple):
    """One kind of item, in SQL.

    `rows` selects the items, with `id` and `rule` as their key. `own` picks the receipts of the
    row `item`, and `is_current` those of them that cover its present state. `is_recent` holds
    if the item was recent when it was published.
    """

    item: type[Item]
    rows: str
    own: str
    is_current: str
    is_recent: str

    @property
    def is_due(self) -> str:
        """An item that is not recent waits for a receipt, which the backfill gate writes."""
        return f"({self.is_recent} OR EXISTS (SELECT 1 FROM receipts WHERE {self.own}))"

    @property
    def is_pending(self) -> str:
        """The receiver has not taken the item's present state, and is still owed it."""
        return f"""
        published_ms > :now_ms - :give_up_after
        AND (ended_ms IS NULL
            OR published_ms >= (SELECT since_ms FROM receivers WHERE name = :receiver))
        AND NOT EXISTS (
            SELECT 1 FROM receipts WHERE {self.own} AND {self.is_current}
                AND receiver = :receiver AND resolved >= (ended_ms IS NOT NULL)
        )"""

    def search(self, condition: str) -> str:
        """The first due items from `:revision` on that meet `condition`."""
        return f"""
        SELECT *,
            EXISTS (SELECT 1 FROM receipts WHERE {self.own} AND receiver = :receiver) AS announced,
            (SELECT json_group_array(DISTINCT rule) FROM receipts WHERE {self.own}
                AND receiver IN (SELECT value FROM json_each(:peers))) AS announced_as
        FROM ({self.rows}) AS item
        WHERE revision >= :revision AND {condition} AND {self.is_due}
        ORDER BY revision LIMIT {WINDOW_ITEMS}"""


# The second part of `SituationItem.key`.
_STAGE = f"""
json_extract('{orjson.dumps(SEVERITIES).decode()}', '$[' || peak_severity || ']') || substr(
    '+++++++++', 1,
    length(json_extract(latest, '$.series') / max(json_extract(first, '$.series'), 1)) - 1
)"""
_SOURCES = {
    "alerts": _Source(
        AlertItem,
        "SELECT *, incident AS id, severity AS rank, coalesce(firing, resolved) AS first,"
        " coalesce(resolved, firing) AS latest FROM alerts",
        "receipts.incident = item.id AND receipts.rule = item.rule",
        "1",
        "ifnull(fired_ms - started_ms <= :old_after, 0)"
        " OR ifnull(item.published_ms - item.ended_ms <= :old_after, 0)",
    ),
    "situations": _Source(
        SituationItem,
        f"SELECT *, situation AS id, peak_severity AS rank, {_STAGE} AS rule FROM situations",
        "receipts.incident = item.id",
        "receipts.rule GLOB item.rule || '*'",
        "delay_ms <= :late_after",
    ),
}
_ITEM_COLUMNS = (
    "revision, published_ms, json(first), json(latest), rank, announced, json(announced_as)"
)
# A situation stays open for a while after its fault, so its members' incidents say more about
# whether the fault is over. They also show the series' step, or a multiple of it.
_HELD = f"""
SELECT revision, id, rule, started_ms, fired_ms, coalesce(last_ms, started_ms) AS last_ms,
    coalesce(last_published_ms, fired_ms) AS last_published_ms,
    iif(json_extract(firing, '$.value') IS NULL, 'silence', 'alert') AS kind,
    0 AS has_recovered, NULL AS step_ms
FROM ({_SOURCES["alerts"].rows}) AS item JOIN incidents USING (incident)
WHERE revision >= :revision AND item.ended_ms IS NULL AND NOT {_SOURCES["alerts"].is_due}
UNION ALL
SELECT revision, id, rule, item.time_ms, fired_ms,
    max(item.last_ms, ifnull(max(member.last_ms), item.last_ms)),
    max(item.published_ms, ifnull(max(member.last_published_ms), 0)), 'situation',
    count(member.ended_ms) > 0 AND count(member.ended_ms) = count(member.time_ms),
    min(nullif(member.last_ms - member.time_ms, 0) / nullif(member.anomalies - 1, 0))
FROM ({_SOURCES["situations"].rows}) AS item
LEFT JOIN members USING (situation) LEFT JOIN incidents AS member USING (incident)
WHERE revision >= :revision AND item.ended_ms IS NULL AND NOT {_SOURCES["situations"].is_due}
GROUP BY id"""


class HeldItem(NamedTuple):
    """An open alert or situation that was old when it fired.

    `last_ms` is the time of its latest anomaly. `kind` is `alert`, `silence` or `situation`.
    Only a situation `has_recovered`, when its members' incidents have ended, or has a `step_ms`.
    """

    revision: int
    id: str
    rule: str
    started_ms: int
    fired_ms: int
    last_ms: int
    last_published_ms: int
    kind: str
    has_recovered: bool
    step_ms: int | None


class Outbox:
    """The log as the notifiers see it. `publish` hands a record to `NAME.deliveries`.

    The searches begin at a `revision`, and give the one at which a search for others may begin.
    """

    def __init__(
        self, database: Database, settings: ReportSettings, publish: Callable[[bytes], None]
    ) -> None:
        self._database = database
        self._publish = publish
        self._limits = {
            name: getattr(settings, name) for name in ("old_after", "late_after", "give_up_after")
        }

    def pending(self, receiver: Receiver, revision: int, now_ms: int) -> tuple[list[Item], int]:
        """The first items whose present state `receiver` has not taken."""
        is_pending = _SOURCES[receiver.sends].is_pending
        return self._items(receiver, is_pending, {"revision": revision, "now_ms": now_ms})

    def firing(self, receiver: Receiver, revision: int) -> tuple[list[Item], int]:
        """The first items of `receiver`'s kind that are open and not held back."""
        return self._items(receiver, "ended_ms IS NULL", {"revision": revision})

    def held(self, revision: int) -> tuple[list[HeldItem], int]:
        """The open items that no receiver gets until they are released."""
        rows, following = self._search(", ".join(HeldItem._fields), _HELD, {"revision": revision})
        return [HeldItem(*row) for row in rows], following

    def heartbeat(self) -> HeartbeatItem | None:
        """The latest heartbeat."""
        with self._database.reading() as database:
            rows = fetch(database, "json(body), published_ms", "SELECT * FROM heartbeat", {})
        return HeartbeatItem.of(*rows[0]) if rows else None

    def last_backlog_ms(self) -> int:
        """When a worker last reported a backlog, or 0."""
        with self._database.reading() as database:
            return int(database.execute("SELECT total(published_ms) FROM backlog").fetchone()[0])

    def last_error(self) -> tuple[int, str]:
        """When a worker last reported an error, or 0, and what it was."""
        with self._database.reading() as database:
            found = database.execute("SELECT published_ms, text FROM last_error").fetchone()
        return found or (0, "")

    def note_backlog(self, now_ms: int) -> None:
        """Tell the worker that notifies that the end of an old incident may be yet to come."""
        self._note(now_ms, kind="backlog")

    def note_error(self, text: str, now_ms: int) -> None:
        """Tell the worker that notifies to withhold the heartbeat."""
        self._note(now_ms, kind="error", text=text)

    def note_receivers(self, receivers: Iterable[Receiver], since_ms: int) -> None:
        """Record from when each receiver is owed notifications: `since_ms`, for a new one."""
        with self._database.reading() as database:
            known = dict(database.execute("SELECT name, since_ms FROM receivers"))
        names = [_stored_name(receiver, receiver.name) for receiver in receivers]
        since = {name: format_time(known.get(name, since_ms)) for name in names}
        self._note(since_ms, kind="receivers", since=since)

    def note_taken(self, receiver: Receiver, items: Sequence[Item], now_ms: int) -> None:
        """Record that `receiver` has taken `items`."""
        taken = [(*item.key, "resolved" if item.resolved else "firing") for item in items]
        self._note_receipts(_stored_name(receiver, receiver.name), taken, now_ms)

    def release(self, held: Sequence[HeldItem], now_ms: int) -> None:
        """Record that the receivers are to get these items, and later their ends."""
        self._note_receipts(RELEASED, [(item.id, item.rule, "firing") for item in held], now_ms)

    def _note_receipts(self, receiver: str, taken: list[tuple[str, str, str]], now_ms: int) -> None:
        for start in range(0, len(taken), _ITEMS_PER_RECEIPT):
            some = taken[start : start + _ITEMS_PER_RECEIPT]
            self._note(now_ms, kind="told", receiver=receiver, alerts=some)  # A stored format.

    def _note(self, now_ms: int, **fields: Any) -> None:
        value = orjson.dumps({"schema": SCHEMA, **fields})
        self._publish(value)
        with self._database.writing() as database:
            store(database, [TopicRecord("deliveries", 0, 0, now_ms, value)])

    def _items(
        self, receiver: Receiver, condition: str, given: dict[str, Any]
    ) -> tuple[list[Item], int]:
        source = _SOURCES[receiver.sends]
        peers = orjson.dumps([_stored_name(receiver, peer) for peer in receiver.peers]).decode()
        given = given | {"receiver": _stored_name(receiver, receiver.name), "peers": peers}
        rows, following = self._search(_ITEM_COLUMNS, source.search(condition), given)
        items = [source.item(*row) for row in rows]
        return items, items[-1].revision + 1 if len(items) == WINDOW_ITEMS else following

    def _search(self, columns: str, query: str, given: dict[str, Any]) -> tuple[list[Any], int]:
        with self._database.reading() as database:
            newest = database.execute("SELECT newest FROM revisions").fetchone()[0]
            rows = fetch(database, columns, query, given | self._limits)
        return sorted(rows, key=lambda row: row[0]), newest + 1


def _stored_name(receiver: Receiver, name: str) -> str:
    """A receiver that is switched to situations counts as new, so it is not owed past ones."""
    return name if receiver.sends == "alerts" else f"{name} {receiver.sends}"
