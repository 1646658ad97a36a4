"""Situations along one clock: how they open, grow and end.

Live data has one timeline. Loaded history, a source that runs late and a shard that is catching up
each get one of their own, so that their evidence is not taken to coincide with live evidence.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from stream_detector.core.messages import Message, Verdict, stable_id
from stream_detector.core.times import LATEST_MS, MINUTE_MS
from stream_detector.correlate.announce import Announcer
from stream_detector.correlate.events import KnownEvents
from stream_detector.correlate.evidence import Evidence, Kind
from stream_detector.correlate.members import Member, Scale
from stream_detector.correlate.memory import Memory
from stream_detector.correlate.pool import Cluster
from stream_detector.correlate.population import Entry, Population
from stream_detector.correlate.profile import Profile
from stream_detector.correlate.rollouts import find_predecessor, find_successor
from stream_detector.correlate.roster import Roster
from stream_detector.correlate.situation import SPREAD_MS, Situation

# A situation stays open on this share of the evidence that it takes to open one.
_STAY_OPEN = 0.4
# More faults than this that begin together in one partition are one storm.
_MOST_AT_ONCE, _AT_ONCE_MS = 3, 5 * MINUTE_MS
_MOST_OPEN = 200
_MOST_SILENT_COMPARED = 200


@dataclass(frozen=True)
class Context:
    """What all timelines share."""

    population: Population
    scale: Scale
    events: KnownEvents
    memory: Memory
    announcer: Announcer


class Timeline:
    """A clock, the members that give evidence on it, and its open situations.

    `data_ms` is the newest time that data has shown, and `data_tick_ms` the tick at which it did.
    """

    def __init__(self, context: Context, now_ms: int) -> None:
        self._context = context
        self.now_ms = self.data_ms = now_ms
        self.data_tick_ms: int | None = None
        self.situations: dict[str, Situation] = {}
        self.roster = Roster(context.population)

    def take(self, moment: Sequence[Evidence]) -> list[Message]:
        """Weigh the deviations and the firing alerts of one moment."""
        time_ms = max(evidence.time_ms for evidence in moment)
        messages = self.advance(time_ms - 1)
        self.now_ms = max(self.now_ms, time_ms)
        self.note_data(time_ms)
        changed = {m.key: m for evidence in moment if (m := self._admit(evidence))}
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
        home = self._home_for(member)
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
        homes = set()
        for member in [m for m in self.roster.members.values() if self._is_suppressed(m.entry)]:
            homes.add(self.roster.homes.get(member.key))
            self.roster.retire(member)
        over = [
            situation
            for situation in self.situations.values()
            if situation in homes and not situation.alerting and not self._has_support(situation)
        ]
        return [m for situation in over for m in self._close(situation, "Under maintenance")]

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
        self.roster = Roster(self._context.population)
        self.situations = {s.id: s for s in map(Situation.load, saved["situations"])}
        for name, rows in groups.items():
            for row in rows:
                member = Member.load(row, self._context.population)
                self.roster.add(member, self.situations.get(name))

    def _admit(self, evidence: Evidence) -> Member | None:
        """The member that a piece of evidence is about, brought up to date."""
        population, scale = self._context.population, self._context.scale
        entry = population.add(evidence.series, evidence.time_ms)
        is_silence, ended_ms = evidence.direction == "silent", evidence.started_ms
        if self._is_suppressed(entry):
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
        self.roster.add(member, home or self._home_for(member))
        return member

    def _has_left(self, member: Member, evidence: Evidence) -> bool:
        """Whether new evidence on a member is a new fault, which its situation must not hide."""
        home = self.roster.homes.get(member.key)
        if home is None or self.now_ms < home.growing_until_ms:
            return False
        if home.is_dismissed and evidence.rule:
            return True
        return not member.alerts and self.now_ms >= member.until_ms + home.quiet_ms

    def _home_for(self, member: Member) -> Situation | None:
        for situation in self.situations.values():
            if situation.takes(member, self.now_ms, self._context.population):
                return situation
        return None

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

    def _review(self, changed: list[Member]) -> list[Message]:
        """Act on the members whose weight has just changed."""
        by_home: dict[Situation | None, list[Member]] = {}
        for member in changed:
            if self.roster.members.get(member.key) is member:
                by_home.setdefault(self.roster.homes.get(member.key), []).append(member)
        loose = by_home.pop(None, [])
        for situation, members in by_home.items():
            assert situation is not None
            self._weigh(situation, members)
        opened: list[Situation] = []
        while loose:
            clusters = self.roster.pool.clusters(loose, self._context.scale.threshold)
            if not self._place(clusters, opened):
                break
            loose = [member for member in loose if member.key not in self.roster.homes]
        announce = self._context.announcer.message
        return [announce(s, "firing", self.now_ms) for s in opened] + self._close_and_update()

    def _weigh(self, situation: Situation, changed: list[Member]) -> None:
        """Keep a situation open, and list its new members, if there is enough evidence."""
        population, threshold = self._context.population, self._context.scale.threshold
        counts = population.metrics(situation.profile.places[0])
        score = max(situation.tally.score(counts), *(member.weight for member in changed))
        if score < _STAY_OPEN * threshold and not any(member.alerts for member in changed):
            return
        listed = situation.listed
        is_surprising = situation.tally.score(counts, of_surprise=True) >= _STAY_OPEN * threshold
        situation.list_members(m for m in changed if is_surprising or m.incident)
        situation.score = max(situation.score, score)
        if not all(member.has_rule for member in changed):
            since_ms = self.now_ms - SPREAD_MS
            spreads = any(m.weight >= threshold and m.started_ms > since_ms for m in changed)
            situation.keep_open(self.now_ms, is_growing=is_surprising or spreads)
        if situation.listed > listed:
            situation.refresh_profile(population)

    def _place(self, clusters: list[Cluster], opened: list[Situation]) -> bool:
        """Add each cluster to a situation, or open one for it. Returns whether any was taken."""
        population, memory = self._context.population, self._context.memory
        wanted = []
        for cluster in clusters:
            profile = Profile.of(cluster.members, population)
            ruled = [member for member in cluster.members if member.has_rule]
            if cluster.score >= memory.least_score(profile):
                wanted.append((cluster, profile))
            elif ruled:
                wanted.append((Cluster(ruled, cluster.score), Profile.of(ruled, population)))
        for cluster, profile in wanted:
            home = self._same_fault(profile) or self._storm(profile, opened)
            if home is None:
                opened.append(home := self._open(cluster, profile))
            self._join(home, cluster)
        return bool(wanted)

    def _same_fault(self, profile: Profile) -> Situation | None:
        growing = [s for s in self.situations.values() if self.now_ms < s.growing_until_ms]
        alike = (
            s
            for s in growing
            if s.profile.is_same_place(profile)
            or (s.goes_on(self.now_ms) and s.profile.leads_to(profile, self._context.population))
        )
        return max(alike, key=lambda s: s.profile.likeness(profile), default=None)

    def _storm(self, profile: Profile, opened: list[Situation]) -> Situation | None:
        """The situation that takes all, when too many have begun at once or are open."""
        partition = profile.places[0].partition
        near = [
            situation
            for situation in self.situations.values()
            if situation.profile.places[0].partition == partition and not situation.is_dismissed
        ]
        recent = [s for s in near if s.fired_ms > self.now_ms - _AT_ONCE_MS]
        if storm := next((situation for situation in recent if situation.is_storm), None):
            return storm
        if len(recent) < _MOST_AT_ONCE:
            return near[-1] if len(near) >= _MOST_OPEN else None
        storm = max(recent, key=lambda situation: situation.score)
        storm.is_storm = True
        for other in [s for s in recent if s in opened and s is not storm]:
            members = list(other.members.values())
            self.roster.disband(other)
            for member in members:
                self.roster.add(member)
            self._join(storm, Cluster(members, other.score))
            opened.remove(self.situations.pop(other.id))
        return storm

    def _open(self, cluster: Cluster, profile: Profile) -> Situation:
        steps = sorted(member.step_ms for member in cluster.members)
        situation = Situation(
            stable_id("situation", self.now_ms, cluster.members[0].key, *self._earlier(cluster)),
            profile,
            started_ms=self.now_ms,
            fired_ms=self.now_ms,
            step_ms=steps[len(steps) // 2],
        )
        self.situations[situation.id] = situation
        return situation

    def _earlier(self, cluster: Cluster) -> list[str]:
        """What tells a cluster from another that the same series began at the same moment."""
        return [*cluster.members[0].alerts, str(cluster.members[0].started_ms)]

    def _join(self, situation: Situation, cluster: Cluster) -> None:
        for member in cluster.members:
            self.roster.move(member, situation)
        situation.list_members(cluster.members)
        situation.score = max(situation.score, cluster.score)
        situation.refresh_profile(self._context.population)
        unruled = sum(member.weight for member in cluster.members if not member.rules)
        if unruled >= self._context.scale.threshold or not situation.rules:
            situation.raise_severity("warning")
            situation.keep_open(self.now_ms, is_growing=True)
        situation.last_evidence_ms = self.now_ms
        situation.open_until_ms = max(situation.open_until_ms, self.now_ms)
        situation.keep_growing(self.now_ms)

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
            return LATEST_MS + 1
        deadlines = [self.roster.next_expiry_ms, self._context.events.next_change_ms(self.now_ms)]
        for situation in self.situations.values():
            deadlines.append(None if situation.alerting else situation.open_until_ms)
            deadlines.append(self._context.announcer.update_due_ms(situation))
        return min(deadline for deadline in deadlines if deadline is not None)

    def _has_support(self, situation: Situation) -> bool:
        counts = self._context.population.metrics(situation.profile.places[0])
        heaviest = max((member.weight for member in situation.members.values()), default=0)
        least = _STAY_OPEN * self._context.scale.threshold
        return max(situation.tally.score(counts), heaviest) >= least

    def _is_suppressed(self, entry: Entry) -> bool:
        events = self._context.events.suppressing(self.now_ms)
        return bool(events) and any(event.match.covers(entry.series) for event in events)


def _alert_name(evidence: Evidence) -> str:
    return f"{evidence.incident} {evidence.rule or ''}"
