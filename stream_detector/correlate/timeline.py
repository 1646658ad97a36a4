"""Situations along one clock: how they open, grow and end.

Live data has one timeline. Loaded history, a source that runs late and a shard that is catching up
each get one of their own, so that their evidence is not taken to coincide with live evidence.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from stream_detector.core.messages import Message, Verdict
from stream_detector.correlate.events import NEVER_MS
from stream_detector.correlate.evidence import Evidence, Kind
from stream_detector.correlate.grouping import Context, Grouping
from stream_detector.correlate.members import Member
from stream_detector.correlate.population import Entry
from stream_detector.correlate.rollouts import find_predecessor, find_successor
from stream_detector.correlate.situation import Situation

_MOST_SILENT_COMPARED = 200


class Timeline:
    """A clock, the members that give evidence on it, and its open situations.

    `data_ms` is the newest time that data has shown, and `data_tick_ms` the tick at which it did.
    """

    def __init__(self, context: Context, now_ms: int) -> None:
        self._context = context
        self.now_ms = self.data_ms = now_ms
        self.data_tick_ms: int | None = None
        self._start_empty()

    def _start_empty(self) -> None:
        self._grouping = Grouping(self._context)
        self.situations, self.roster = self._grouping.situations, self._grouping.roster

    def take(self, moment: Sequence[Evidence]) -> list[Message]:
        """Weigh the deviations and the firing alerts of one moment."""
        time_ms = max(evidence.time_ms for evidence in moment)
        messages = self.advance(time_ms - 1)
        self.now_ms = max(self.now_ms, time_ms)
        self.note_data(time_ms)
        changed = {m.key: m for evidence in moment if (m := self._admit(evidence))}
        if ends_ms := [m.silent_ms for m in changed.values() if m.silent_ms is not None]:
            messages += self._excuse_turnover(max(ends_ms))
        return messages + self._review([*changed.values(), *self._expire()])

    def advance(self, time_ms: int) -> list[Message]:
        """Let time pass, up to and with `time_ms`."""
        messages: list[Message] = []
        while (due_ms := self._next_deadline_ms()) <= time_ms:
            is_edge = due_ms == self._context.events.next_change_ms(self.now_ms)
            self.now_ms = max(self.now_ms, due_ms)
            messages += self.suppress() if is_edge else []
            messages += self._review(self._expire())
        self.now_ms = max(self.now_ms, time_ms)
        return messages

    def has_home_for(self, evidence: Evidence) -> bool:
        """Whether an open situation holds the series, or would take it."""
        if not self.situations:
            return False
        if home := self.roster.homes.get(evidence.series):
            return evidence.time_ms >= home.started_ms
        entry = self._context.population.describe(evidence.series)
        member = Member(entry, evidence.started_ms, evidence.direction)
        home = self._grouping.home_for(member, self.now_ms)
        return home is not None and evidence.time_ms >= home.started_ms

    def note_data(self, time_ms: int) -> None:
        """Note that data has reached a time."""
        if time_ms > self.data_ms:
            self.data_ms, self.data_tick_ms = time_ms, None

    def clear(self, ends: Iterable[Evidence]) -> list[Message]:
        """Take in alerts that have resolved and series that have ended."""
        for evidence in ends:
            if member := self.roster.members.get(evidence.series):
                is_end = evidence.kind == Kind.ENDED
                self._clear(
                    member, list(member.alerts) if is_end else [_alert_name(evidence)], is_end
                )
        return self._close_and_update()

    def note_birth(self, new: Entry) -> None:
        """A new series may be the successor of one that has gone silent."""
        silent = self.roster.silent.get(new.metric, {})
        population = self._context.population
        # To compare each of very many new series with as many silent ones would take too long.
        few = silent.values() if len(silent) <= _MOST_SILENT_COMPARED else ()
        if member := find_predecessor(population, few, new):
            self._clear(member, list(member.alerts), has_ended=True)
            population.replace(member.entry, new)

    def suppress(self) -> list[Message]:
        """Drop the members that are under maintenance, and resolve what has no others."""
        if not self._context.events.suppressing(self.now_ms):
            return []
        covered = [m for m in self.roster.members.values() if self._is_suppressed(m.entry)]
        return self._retire(covered, "Under maintenance")

    def judge(self, situation: Situation, verdict: Verdict | None) -> list[Message]:
        """Take a person's verdict. One that says that nothing is wrong resolves the situation."""
        situation.verdict = verdict
        if situation.is_dismissed or verdict in (None, "real"):
            return self._close_and_update()
        why = "A false alarm" if verdict == "false_alarm" else "The new normal"
        message = self._context.announcer.message(situation, "resolved", self.now_ms, why)
        situation.is_dismissed, situation.growing_until_ms = True, self.now_ms
        return [message]

    def close_all(self, why: str) -> list[Message]:
        """Resolve every situation."""
        return [m for s in list(self.situations.values()) for m in self._close(s, why)]

    def dump(self) -> tuple[dict[str, Any], dict[str, list[Any]]]:
        """The timeline's own fields, and the members of the pool and of each situation."""
        pool = [m for key, m in self.roster.members.items() if key not in self.roster.homes]
        groups = {"": pool} | {s.id: list(s.members.values()) for s in self.situations.values()}
        saved = {
            "clock": [self.now_ms, self.data_ms, self.data_tick_ms],
            "situations": [situation.dump() for situation in self.situations.values()],
        }
        return saved, {
            name: sorted(member.dump() for member in members) for name, members in groups.items()
        }

    def load(self, saved: dict[str, Any], groups: dict[str, list[Any]]) -> None:
        """Restore what `dump` wrote."""
        self.now_ms, self.data_ms, self.data_tick_ms = saved["clock"]
        self._start_empty()
        self.situations.update({s.id: s for s in map(Situation.load, saved["situations"])})
        for name, rows in groups.items():
            for row in rows:
                member = Member.load(row, self._context.population)
                self.roster.add(member, self.situations.get(name))

    def _admit(self, evidence: Evidence) -> Member | None:
        """The member that a piece of evidence is about, brought up to date."""
        population, scale = self._context.population, self._context.scale
        entry = population.add(evidence.series, evidence.time_ms)
        is_silence, ended_ms = evidence.direction == "silent", evidence.started_ms
        # The shard has already held an alert against maintenance, and will not send it again.
        if evidence.kind == Kind.DEVIATES and self._is_suppressed(entry):
            return None
        if (
            is_silence
            and not evidence.rule
            and (new := find_successor(population, entry, ended_ms))
        ):
            population.replace(entry, new)
            return None
        member = self.roster.members.get(entry.key)
        if member and self._has_left(member, evidence):
            self.roster.retire(member)
            member = None
        home = self.roster.remove(member) if member else None
        member = member or Member(entry, evidence.started_ms)
        member.describe(evidence)
        if evidence.kind == Kind.DEVIATES:
            scale.weigh_deviation(member, evidence._replace(time_ms=self.now_ms))
        else:
            member.alerts[_alert_name(evidence)] = evidence.severity
            if evidence.rule:
                member.rules[evidence.rule] = evidence.severity
            if is_silence:
                member.silent_ms = ended_ms
            scale.weigh_alerts(member, self.now_ms)
        if not home and not member.weight and not member.alerts:
            return None
        self.roster.add(member, home or self._grouping.home_for(member, self.now_ms))
        return member

    def _excuse_turnover(self, ended_ms: int) -> list[Message]:
        gone, notices = self._context.turnover.excuse(self.roster, ended_ms)
        messages = self._retire(gone, "Ended as usual")
        for member in gone:
            self._context.population.remove(member.key)
        return notices + messages

    def _retire(self, members: list[Member], why: str) -> list[Message]:
        """Drop members, and resolve the situations that have no other evidence."""
        homes = set()
        for member in members:
            homes.add(self.roster.homes.get(member.key))
            self.roster.retire(member)
        over = [
            situation
            for situation in self.situations.values()
            if situation in homes
            and not situation.alerting
            and not self._grouping.has_support(situation)
        ]
        return [m for situation in over for m in self._close(situation, why)]

    def _has_left(self, member: Member, evidence: Evidence) -> bool:
        """Whether new evidence on a member is a new fault, which its situation must not hide."""
        home = self.roster.homes.get(member.key)
        if home is None or self.now_ms < home.growing_until_ms:
            return False
        if home.is_dismissed and evidence.kind == Kind.FIRING:
            return True
        return not member.alerts and self.now_ms >= member.until_ms + home.quiet_ms

    def _expire(self) -> list[Member]:
        """Let old evidence run out. Returns the silent members, whose weight has grown."""
        expired = self.roster.pop_expired(self.now_ms)
        for member in expired:
            with self.roster.changing(member):
                until_ms = member.until_ms
                self._context.scale.weigh_alerts(member, self.now_ms)
                member.until_ms = member.until_ms if member.alerts else until_ms
        return [member for member in expired if member.alerts]

    def _clear(self, member: Member, alerts: list[str], has_ended: bool) -> None:
        if not any(name in member.alerts for name in alerts):
            return
        home, was_silent = self.roster.homes.get(member.key), member.silent_ms is not None
        with self.roster.changing(member):
            for name in alerts:
                member.alerts.pop(name, None)
            if not member.alerts:
                member.silent_ms = None
            self._context.scale.weigh_alerts(member, self.now_ms)
        if home:
            home.last_evidence_ms = self.now_ms
            if was_silent and not has_ended:  # What comes back is often unsteady for a while.
                home.keep_open(self.now_ms, is_growing=True)
                home.spread_ms = self.now_ms

    def _review(self, changed: list[Member]) -> list[Message]:
        """Act on the members whose weight has just changed."""
        opened = self._grouping.review(changed, self.now_ms)
        announce = self._context.announcer.message
        firing = [announce(situation, "firing", self.now_ms) for situation in opened]
        return firing + self._grouping.notices + self._close_and_update()

    def _close_and_update(self) -> list[Message]:
        messages, announcer = [], self._context.announcer
        for situation in list(self.situations.values()):
            if not situation.alerting and situation.open_until_ms <= self.now_ms:
                messages += self._close(situation, "Back to normal")
            elif (due_ms := announcer.update_due_ms(situation)) and due_ms <= self.now_ms:
                messages.append(announcer.message(situation, "updated", self.now_ms))
        return messages

    def _close(self, situation: Situation, why: str) -> list[Message]:
        messages = []
        if not situation.is_dismissed:
            messages.append(
                self._context.announcer.message(situation, "resolved", self.now_ms, why)
            )
        self.roster.disband(self.situations.pop(situation.id))
        return messages

    def _next_deadline_ms(self) -> int:
        if not self.roster.members and not self.situations:
            return NEVER_MS
        deadlines = [self.roster.next_expiry_ms, self._context.events.next_change_ms(self.now_ms)]
        for situation in self.situations.values():
            deadlines.append(None if situation.alerting else situation.open_until_ms)
            deadlines.append(self._context.announcer.update_due_ms(situation))
        return min(deadline for deadline in deadlines if deadline is not None)

    def _is_suppressed(self, entry: Entry) -> bool:
        events = self._context.events.suppressing(self.now_ms)
        return bool(events) and any(event.match.covers(entry.series) for event in events)


def _alert_name(evidence: Evidence) -> str:
    return f"{evidence.incident} {evidence.rule or ''}"
