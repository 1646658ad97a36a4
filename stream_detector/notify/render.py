"""Alerts in words for people: a headline, the worst few in full, and a count of the rest."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import quote

from stream_detector.core.messages import stable_id
from stream_detector.core.times import parse_time, to_datetime
from stream_detector.notify.receivers.base import Alert

_NAMED_METRICS = 3


class Sender(NamedTuple):
    """The detector that speaks: its `NAME`, and the address of its page."""

    name: str
    page_url: str

    def link(self, alert: Alert) -> str:
        """The page of `alert`'s incident."""
        return f"{self.page_url}/#/incidents/{quote(alert.opening['incident'], safe='')}"


class Entry(NamedTuple):
    """One alert. `state` and `times` are the product's own words; the rest may be the user's."""

    state: str
    subject: str
    reason: str
    times: str
    link: str


class Digest(NamedTuple):
    """A notification. Each text is one line of a bounded length."""

    headline: str
    entries: list[Entry]
    rest: str | None
    link: str


def notification_id(alerts: Sequence[Alert]) -> str:
    """An id that is the same when the same alerts are sent again."""
    return stable_id(*sorted(alert.latest["id"] for alert in alerts))


def one_line(text: str, most: int) -> str:
    """`text` in at most `most` characters, with no line break or other invisible control."""
    shown = "".join(character if character.isprintable() else " " for character in text[:most])
    return shown if len(text) <= most else f"{shown[:-1]}…"


def digest(alerts: Sequence[Alert], sender: Sender, most_entries: int) -> Digest:
    """`alerts` in words, those that still fire first and the worst first."""
    ranked = sorted(alerts, key=_urgency, reverse=True)
    entries = [_entry(alert, sender) for alert in ranked[:most_entries]]
    if len(alerts) == 1:
        (only,) = entries
        return Digest(f"{only.state}: {one_line(only.subject, 150)}", entries, None, only.link)
    resolved = sum(alert.resolved is not None for alert in alerts)
    counts = {"firing": len(alerts) - resolved, "resolved": resolved}
    numbers = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    headline = f"{entries[0].state}: {numbers} in {_metrics(ranked)}"
    rest = ranked[most_entries:]
    more = f"and {len(rest):,} more in {_metrics(rest)}" if rest else None
    return Digest(headline, entries, more, f"{sender.page_url}/#/")


def _urgency(alert: Alert) -> tuple[bool, int, float]:
    return alert.resolved is None, alert.severity, alert.opening.get("significance") or 0


def _entry(alert: Alert, sender: Sender) -> Entry:
    message = alert.opening
    subject = one_line(str(alert.series), 300)
    if message["rule"] != "anomaly":
        subject += f" ({one_line(message['rule'], 100)})"
    start = f"{to_datetime(parse_time(message['started_at'])):%Y-%m-%d %H:%M:%S} UTC"
    state = "Resolved" if alert.resolved else message["severity"].capitalize()
    reasons = [one_line(m["reason"], 500).rstrip(".") for m in (alert.firing, alert.resolved) if m]
    return Entry(state, subject, "; ".join(reasons), f"began {start}", sender.link(alert))


def _metrics(alerts: Sequence[Alert]) -> str:
    counts = Counter(alert.series.metric for alert in alerts).most_common()
    if len(counts) == 1:
        return one_line(counts[0][0], 60)
    named = ", ".join(f"{one_line(name, 60)} ({n:,})" for name, n in counts[:_NAMED_METRICS])
    others = len(counts) - _NAMED_METRICS
    return f"{named} and {others:,} other{'s' * (others > 1)}" if others > 0 else named
