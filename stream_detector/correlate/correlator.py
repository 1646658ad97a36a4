"""The correlator: records of evidence in, situations out.

It reads no clock. The same records give the same messages, wherever it is saved and loaded.
"""

import itertools
import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

from stream_detector.config.root import Config
from stream_detector.config.situations import SituationSettings
from stream_detector.controls import (
    Control,
    DeleteEvent,
    DeleteFeedback,
    Event,
    Feedback,
    LoadSettings,
    SituationFeedback,
)
from stream_detector.core.errors import RunError
from stream_detector.core.messages import Message
from stream_detector.core.store import Changes, MemoryStore, Store
from stream_detector.core.times import EARLIEST_MS, MINUTE_MS, SECOND_MS, format_time
from stream_detector.correlate.announce import Announcer
from stream_detector.correlate.events import KnownEvents
from stream_detector.correlate.evidence import Evidence, Kind, Report, decode_report, hold_ms
from stream_detector.correlate.grouping import Context
from stream_detector.correlate.members import Scale
from stream_detector.correlate.past.memory import Memory, Past
from stream_detector.correlate.past.turnover import Turnover
from stream_detector.correlate.population import Population
from stream_detector.correlate.sequencer import LATE_MS, MOMENT_MS, Sequencer
from stream_detector.correlate.snapshot import Snapshot
from stream_detector.correlate.timeline import Timeline

FORMAT = b"1"
_FORMAT_KEY = b"format"
_MOST_TIMELINES = 16
# Evidence is in time if it is at most this late, or about two of its steps.
_LEAST_SLACK_MS = 30 * SECOND_MS
# When no data comes, ticks move a timeline on, this far behind so that no value becomes late.
_IDLE_GRACE_MS = MINUTE_MS

_log = logging.getLogger(__name__)


class Correlator:
    """Loads itself from `store`, and hears from `shards` shards."""

    def __init__(self, config: Config, store: Store | None = None, shards: int = 1) -> None:
        store = MemoryStore() if store is None else store
        if (found := store.get(_FORMAT_KEY)) not in (None, FORMAT):
            raise RunError(
                f"the saved situations have format {(found or b'').decode(errors='replace')}, and "
                f"this release reads format {FORMAT.decode()}; run the release that wrote them"
            )
        self._is_stamped = found is not None
        self._heartbeat_every = config.report.heartbeat_every
        self.counts: Counter[str] = Counter()
        self._snapshot = Snapshot()
        lists = self._snapshot.load(store)
        head = lists.get("head", [{}])[0]
        # Settings that came in the log are in force in place of the file's, as in the shards.
        self._reloaded: dict[str, Any] | None = head.get("settings")
        self._settings = config.situations
        if self._reloaded is not None:
            self._settings = SituationSettings.model_validate(self._reloaded)
        population = Population(store, self._settings.separate_by)
        events, memory = KnownEvents(store), Memory(store)
        announcer = Announcer(population, events, memory)
        scale, turnover = Scale(population), Turnover(store, population)
        self._context = Context(population, scale, events, memory, announcer, turnover)
        self._context.scale.sensitivity = self._settings.sensitivity
        self._sequencer = Sequencer(shards, head.get("sequencer"), lists.get("waiting", []))
        self._heartbeat_ms: int = head.get("heartbeat_ms", EARLIEST_MS)
        self._timelines: list[Timeline] = []  # the newest first
        for index, clock in enumerate(head.get("clocks", ())):
            prefix = f"{index}/members/"
            groups = {n.removeprefix(prefix): v for n, v in lists.items() if n.startswith(prefix)}
            saved = {"clock": clock, "situations": lists.get(f"{index}/situations", [])}
            self._timelines.append(Timeline(self._context, 0))
            self._timelines[-1].load(saved, groups)

    @property
    def firing(self) -> int:
        """How many situations are open."""
        return sum(not s.is_dismissed for t in self._timelines for s in t.situations.values())

    @property
    def ticked_ms(self) -> int | None:
        """The time up to which every shard has taken all input, once each has ticked."""
        oldest_ms = min(self._sequencer.ticks)
        return None if oldest_ms == EARLIEST_MS else oldest_ms

    def take(self, shard: int, data: bytes, time_ms: int | None = None) -> list[Message]:
        """Take one shard's record, which was written at `time_ms`. A replay has no such time."""
        try:
            report = decode_report(data)
        except ValueError as error:
            _log.error("A record of shard %d was set aside: %s", shard, error)
            self.counts["unreadable"] += 1
            return []
        if shard >= len(self._sequencer.ticks):  # It is from before the shards were made fewer.
            shard, report = 0, Report(report.evidence)
        self.counts["evidence"] += len(report.evidence)
        # Every shard meets every change, so one of them speaks for all.
        messages = [m for c in report.changes if shard == 0 for m in self._apply(c)]
        messages += self._weigh(self._sequencer.add(shard, report, time_ms))
        if report.tick_ms is not None:
            messages += self._pass_idle_time() + self._heartbeat()
        return self._counted(messages)

    def flush(self) -> list[Message]:
        """Weigh the evidence that still waits, because the input is at its end."""
        return self._counted(self._weigh(self._sequencer.flush()))

    def save(self) -> Changes:
        """What changed since the last save."""
        sequencer, waiting = self._sequencer.dump()
        lists, clocks = {"waiting": waiting}, []
        for index, timeline in enumerate(self._timelines):
            saved, groups = timeline.dump()
            clocks.append(saved["clock"])
            lists[f"{index}/situations"] = saved["situations"]
            lists |= {f"{index}/members/{name}": rows for name, rows in groups.items()}
        head: dict[str, Any] = {
            "sequencer": sequencer,
            "clocks": clocks,
            "heartbeat_ms": self._heartbeat_ms,
        }
        head["settings"], context = self._reloaded, self._context
        changes = self._snapshot.save(lists | {"head": [head]})
        if not self._is_stamped:
            changes[_FORMAT_KEY], self._is_stamped = FORMAT, True
        for part in (context.population, context.events, context.memory, context.turnover):
            changes |= part.save()
        return changes

    def _counted(self, messages: list[Message]) -> list[Message]:
        self.counts.update(m.body["status"] for m in messages if m.topic == "situations")
        return messages

    def _weigh(self, released: Sequence[Evidence]) -> list[Message]:
        messages: list[Message] = []
        for _, moment in itertools.groupby(released, lambda e: e.time_ms // MOMENT_MS):
            messages += self._weigh_moment(list(moment))
        if (newest_ms := self._sequencer.newest_ms) > EARLIEST_MS:
            if not self._timelines:
                self._timelines.append(Timeline(self._context, newest_ms))
            if newest_ms > self._timelines[0].data_ms:
                self._timelines[0].note_data(newest_ms)
                messages += self._timelines[0].advance(newest_ms)
        return messages

    def _weigh_moment(self, moment: list[Evidence]) -> list[Message]:
        """Births come first and endings last, so that an alert of no length still pages."""
        time_ms, population = moment[0].time_ms, self._context.population
        messages = self._timelines[0].advance(time_ms - 1) if self._timelines else []
        by_timeline: dict[Timeline, list[Evidence]] = {}
        ends = []
        for evidence in moment:
            if evidence.kind == Kind.BORN:
                entry = population.add(evidence.series, evidence.time_ms)
                for timeline in self._timelines:
                    timeline.note_birth(entry)
            elif evidence.kind in (Kind.DEVIATES, Kind.FIRING):
                by_timeline.setdefault(self._timeline_for(evidence), []).append(evidence)
            else:
                ends.append(evidence)
        for timeline, given in by_timeline.items():
            messages += timeline.take(given)
        for timeline in self._timelines if ends else ():
            if timeline is self._timelines[0]:
                messages += timeline.advance(ends[-1].time_ms)
            messages += timeline.clear(ends)
        for evidence in ends:
            if evidence.kind == Kind.ENDED:
                population.remove(evidence.series)
            else:  # A series that was taken for replaced may come back.
                population.add(evidence.series, evidence.started_ms)
        return messages + self._drop_timelines()

    def _timeline_for(self, evidence: Evidence) -> Timeline:
        """The timeline of the fault that the evidence is part of, or else the one nearest to it."""
        step_ms, timelines = evidence.step_ms, self._timelines
        slack_ms = max(hold_ms(step_ms) + step_ms, _LEAST_SLACK_MS) if step_ms else LATE_MS
        if len(timelines) == 1 and timelines[0].now_ms - evidence.time_ms <= slack_ms:
            return timelines[0]
        for timeline in timelines:
            is_near = abs(timeline.now_ms - evidence.time_ms) <= LATE_MS + 3 * step_ms
            if is_near and timeline.has_home_for(evidence):
                return timeline
        in_time = [t for t in timelines if t.now_ms - evidence.time_ms <= slack_ms]
        if not in_time:
            timelines.append(Timeline(self._context, evidence.time_ms))
            return timelines[-1]
        return in_time[0] if in_time[0] is timelines[0] else max(in_time, key=lambda t: t.now_ms)

    def _drop_timelines(self) -> list[Message]:
        """Forget the older timelines that are empty, and past a limit the stalest of the rest."""
        self._timelines[1:] = [t for t in self._timelines[1:] if t.roster.members or t.situations]
        if len(self._timelines) <= _MOST_TIMELINES:
            return []
        return self._timelines.pop(1).close_all("No more values")

    def _pass_idle_time(self) -> list[Message]:
        messages: list[Message] = []
        if (tick_ms := self.ticked_ms) is None:
            return []
        for timeline in self._timelines:
            if timeline.data_tick_ms is None:
                timeline.data_tick_ms = tick_ms
            idle_ms = tick_ms - timeline.data_tick_ms - _IDLE_GRACE_MS
            if idle_ms > 0:
                messages += timeline.advance(timeline.data_ms + idle_ms)
        return messages + self._drop_timelines()

    def _heartbeat(self) -> list[Message]:
        """A sign that input reaches every shard, and that all shards reach the correlator."""
        every_ms, tick_ms = self._heartbeat_every, self.ticked_ms
        if not every_ms or not tick_ms or tick_ms // every_ms <= self._heartbeat_ms // every_ms:
            return []
        self._heartbeat_ms = tick_ms
        text = "Every shard has taken all input up to this time."
        return [
            Message.of(
                "notices",
                ("heartbeat", tick_ms),
                kind="heartbeat",
                metric=None,
                labels={},
                timestamp=format_time(tick_ms),
                text=text,
            )
        ]

    def _apply(self, change: Control) -> list[Message]:
        if isinstance(change, Event):
            self._context.events.add(change)
            return [m for timeline in self._timelines for m in timeline.suppress()]
        if isinstance(change, DeleteEvent):
            self._context.events.delete(change.id)
        if isinstance(change, LoadSettings):
            self._reload(change.settings["situations"])
        return self._take_feedback(change) if isinstance(change, SituationFeedback) else []

    def _reload(self, table: dict[str, Any]) -> None:
        settings = SituationSettings.model_validate(table)
        self._context.scale.sensitivity = settings.sensitivity
        if settings.separate_by != self._settings.separate_by:
            self._context.population.separate_by(settings.separate_by)
            for timeline in self._timelines:
                timeline.load(*timeline.dump())
        self._settings, self._reloaded = settings, table

    def _take_feedback(self, feedback: SituationFeedback) -> list[Message]:
        """Note a verdict, and pass it on to the incidents of the members."""
        messages: list[Message] = []
        for timeline in self._timelines:
            if situation := timeline.situations.get(feedback.situation):
                messages += timeline.judge(situation, feedback.verdict)
                self._context.announcer.remember(situation)
        if (past := self._context.memory.get(feedback.situation)) is None:
            _log.warning("Feedback names the unknown situation %r.", feedback.situation)
            return []
        past.verdict, past.feedbacks = feedback.verdict, past.feedbacks + 1
        self._context.memory.keep(past)
        now_ms = self._timelines[0].now_ms if self._timelines else past.started_ms
        for incident in past.incidents:
            passed = (
                Feedback(incident=incident, verdict=past.verdict)
                if past.verdict
                else DeleteFeedback(incident=incident)
            )
            messages.append(Message("events", passed.model_dump(mode="json")))
        return [*messages, _feedback_notice(past, now_ms)]


def _feedback_notice(past: Past, now_ms: int) -> Message:
    verdict = (past.verdict or "").replace("_", " ")
    return Message.of(
        "notices",
        ("situation_feedback", past.id, past.feedbacks),
        kind="situation_feedback",
        metric=None,
        labels={},
        timestamp=format_time(now_ms),
        text=f"Marked as {verdict}." if verdict else "The feedback was taken back.",
        situation=past.id,
        verdict=past.verdict,
        sequence=past.feedbacks,
    )
