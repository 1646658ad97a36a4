"""Notifications in words for people: what, where, since when, how many, and a link."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple
from urllib.parse import quote

from stream_detector.core.messages import stable_id
from stream_detector.core.series import Series
from stream_detector.core.times import format_duration, parse_time, to_datetime
from stream_detector.notify.items import Body, HeartbeatItem, Item, SituationItem

_NAMED_METRICS = 3
_NAMED_MEMBERS = 3
_NAMED_EVENTS = 2
_DIRECTIONS = {"up": "higher than usual", "down": "lower than usual", "silent": "silent"}
_VERDICTS = {"false_alarm": "a false alarm", "real": "real", "new_normal": "the new normal"}


class Sender(NamedTuple):
    """The detector that notifies: its `NAME`, and the address of its web UI."""

    name: str
    page_url: str

    def link(self, item: Item | None = None) -> str:
        """Where the web UI shows `item`, or everything."""
        if item is None or isinstance(item, HeartbeatItem):
            return f"{self.page_url}/#/"
        view = "situations" if isinstance(item, SituationItem) else "incidents"
        return f"{self.page_url}/#/{view}/{quote(item.key[0], safe='')}"


class Entry(NamedTuple):
    """One item. `state`, `times` and `noun` are the product's words; the rest may be the user's."""

    state: str
    subject: str
    reason: str
    details: Sequence[str]
    times: str
    link: str
    noun: str

    @property
    def headline(self) -> str:
        """Short enough for a mail's subject."""
        return f"{self.state}: {one_line(self.subject, 150)}"


class Digest(NamedTuple):
    """A notification. Each text is one line of a bounded length."""

    headline: str
    entries: list[Entry]
    rest: str | None
    link: str


def notification_id(items: Sequence[Item]) -> str:
    """An id that is the same when the same items are sent again."""
    return stable_id(*sorted(item.id for item in items))


def one_line(text: str, most: int) -> str:
    """`text` in at most `most` characters, with no line break or other invisible control."""
    shown = "".join(character if character.isprintable() else " " for character in text[:most])
    return shown if len(text) <= most else f"{shown[:-1]}…"


def digest(items: Sequence[Item], sender: Sender, most_entries: int) -> Digest:
    """`items` in words: those that still fire first, the worst first, and a count of the rest."""
    ranked = sorted(items, key=_urgency, reverse=True)
    entries = [describe(item, sender) for item in ranked[:most_entries]]
    if len(items) == 1:
        return Digest(entries[0].headline, entries, None, entries[0].link)
    resolved = sum(item.resolved for item in items)
    counts = {"firing": len(items) - resolved, "resolved": resolved}
    numbers = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    headline = f"{entries[0].state}: {numbers} in {_metrics(ranked)}"
    rest = ranked[most_entries:]
    more = f"and {len(rest):,} more in {_metrics(rest)}" if rest else None
    return Digest(headline, entries, more, sender.link())


def describe(item: Item, sender: Sender) -> Entry:
    """One item in words."""
    link = sender.link(item)
    if isinstance(item, HeartbeatItem):
        times = f"as of {_clock(item.latest['timestamp'])}"
        reason = "Every stage from input to notification works"
        return Entry("Heartbeat", f"{sender.name} is watching", reason, (), times, link, "web UI")
    state = "Resolved" if item.resolved else item.severity.capitalize()
    if isinstance(item, SituationItem):
        return _situation_entry(item, state, link)
    subject = one_line(str(item.series[0]), 300)
    if item.first["rule"] != "anomaly":
        subject += f" ({one_line(item.first['rule'], 100)})"
    times = f"began {_clock(item.first['started_at'])}"
    return Entry(state, subject, _reasons(item.first, item.latest), (), times, link, "incident")


def place(labels: Mapping[str, str]) -> str:
    """A situation's labels as `zone=b, team=shop`."""
    return one_line(", ".join(f"{name}={value}" for name, value in sorted(labels.items())), 200)


def _situation_entry(item: SituationItem, state: str, link: str) -> Entry:
    first, body = item.first, item.latest
    members = body["members"] or first["members"]
    if body["series"] == 1 and members:
        name = str(Series(members[0]["metric"], members[0]["labels"]))
        subject = one_line(name, 300)
        first, body = (b | {"reason": b["reason"].replace(f"{name}: ", "")} for b in (first, body))
    else:
        # The place comes before the metrics, because a phone shows only the start of a line. The
        # reason leaves out labels that follow from others, such as a host's zone.
        named = {n: v for n, v in body["labels"].items() if f"{n}={v}" in body["reason"]}
        where = f" at {place(named or body['labels'])}" if body["labels"] else ""
        subject = f"{body['series']:,} series{where} ({_member_metrics(members)})"
    times = f"began {_clock(body['started_at'])}"
    if item.resolved:
        lasted_ms = max(parse_time(body["ended_at"]) - parse_time(body["started_at"]), 0)
        times += f", lasted {format_duration(lasted_ms // 1000 * 1000)}"
    elif item.announced and item.severity not in item.announced_severities:
        state = f"Now {item.severity}"
    elif item.announced and item.key[1] not in item.announced_as:
        state += ", spreading"
    # A receiver that missed the start needs to be told what was wrong, too.
    reason = _reasons(first, body) if item.resolved and not item.announced else _reasons(body)
    details = [*_member_lines(body, members), *_context_lines(body)]
    return Entry(state, subject, reason, details, times, link, "situation")


def _member_lines(body: Body, members: list[Body]) -> Iterator[str]:
    if body["series"] == 1:
        return
    named = members[:_NAMED_MEMBERS]
    for member in named:
        own = dict(member["labels"].items() - body["labels"].items())
        series = one_line(str(Series(member["metric"], own)), 120)
        reason = member.get("reason") or _DIRECTIONS[member["direction"]]
        yield f"• {series}: {one_line(reason, 160).rstrip('.')}"
    if body["series"] > len(named):
        yield f"• and {body['series'] - len(named):,} more"


def _context_lines(body: Body) -> Iterator[str]:
    if body["rules"]:
        yield f"Rule: {one_line(', '.join(body['rules']), 200)}"
    for event in body["events"][:_NAMED_EVENTS]:
        title = one_line(event["title"] or event["kind"], 120)
        yield f"Just before: {title} ({_clock(event['start'])})"
    if similar := body["similar"]:
        earlier = next((each for each in similar if each["verdict"]), similar[0])
        verdict = f", marked as {_VERDICTS[earlier['verdict']]}" if earlier["verdict"] else ""
        yield f"Seen before: {_clock(earlier['started_at'])}{verdict}"


def _reasons(*bodies: Body) -> str:
    return "; ".join(dict.fromkeys(one_line(body["reason"], 500).rstrip(".") for body in bodies))


def _clock(time: str) -> str:
    return f"{to_datetime(parse_time(time)):%Y-%m-%d %H:%M:%S} UTC"


def _urgency(item: Item) -> tuple[bool, int, float]:
    return not item.resolved, item.rank, item.first.get("significance") or 0


def _member_metrics(members: Iterable[Body]) -> str:
    names = [one_line(name, 60) for name in dict.fromkeys(each["metric"] for each in members)]
    return ", ".join(names[:2]) + (", …" if names[2:] else "")


def _metrics(items: Sequence[Item]) -> str:
    counts = Counter(item.series[0].metric for item in items).most_common()
    if len(counts) == 1:
        return one_line(counts[0][0], 60)
    named = ", ".join(f"{one_line(name, 60)} ({n:,})" for name, n in counts[:_NAMED_METRICS])
    others = len(counts) - _NAMED_METRICS
    return f"{named} and {others:,} other{'s' * (others > 1)}" if others > 0 else named
