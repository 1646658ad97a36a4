"""One shard while this worker owns it: the task that feeds a partition of the log to an engine."""

from collections.abc import Iterable, Iterator
from typing import Any

from pydantic import TypeAdapter

from stream_detector.controls import Tick
from stream_detector.core.errors import RunError
from stream_detector.core.messages import Message
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.store import Changes
from stream_detector.engine.engine import Engine
from stream_detector.engine.queries import Queries
from stream_detector.stream import meters
from stream_detector.stream.correlate.records import pack_evidence
from stream_detector.stream.detect.entries import LogEntry, joined_entries, run_engine
from stream_detector.stream.detect.quarantine import Quarantine
from stream_detector.stream.kafka.blocks import ValueBlock
from stream_detector.stream.kafka.reader import FetchedRecords
from stream_detector.stream.kafka.writer import OutgoingRecord
from stream_detector.stream.state.store import Marker
from stream_detector.stream.state.task import MEND_LOG, Task, TaskContext

# Replaying a value costs far less than saving a series, so replay may build up this far.
_REPLAY_VALUES_PER_SERIES = 120
_LEAST_REPLAY_VALUES = 500_000
# A control takes about as long to replay as this many values.
_VALUES_PER_CONTROL = 200
# Evidence alone is not worth a transaction a batch. It waits for a message, a tick or this long.
_EVIDENCE_LINGER_S = 1.0
_NOTICES_OF_PROBLEMS = ("values_skipped", "settings_refused")
_NOTICE_PROBLEM_S = 600

_QUARANTINE = TypeAdapter(Quarantine)


class Shard(Task[LogEntry]):
    """Reads `NAME.values`, and publishes messages and the correlator's evidence."""

    log_topic, changelog_topic = "values", "state"
    engine: Engine

    def __init__(self, context: TaskContext, number: int) -> None:
        super().__init__(context, number, f"shard {number}", str(number))
        # How far this shard has routed the input partitions that fall to it.
        self.inputs: dict[str, int] = {}
        self.route_writer = self._add_writer(f"route.{number}")
        self._evidence = context.cluster.partition("evidence", 0)
        self._quarantine = Quarantine()
        self._replay_values = 0
        # Set when this task has just set something aside, which no earlier owner has published.
        self._has_news = False

    @property
    def series_count(self) -> int:
        """How many series the shard holds."""
        return Queries(self.engine).series_count()

    def _open(self, marker: Marker | None) -> None:
        if marker:
            self._check_fits(marker)
            self.position, self.inputs = marker.offset, dict(marker.inputs)
            self._quarantine = _QUARANTINE.validate_python(marker.set_aside)
        self.engine = self._load_engine()
        meters.TAKEOVERS.inc()

    def _load_engine(self) -> Engine:
        config = self._cluster.config
        return Engine(config, self.store, config.kafka.shards, self.number)

    def _check_fits(self, marker: Marker) -> None:
        shards = self._cluster.config.kafka.shards
        if marker.shards != shards:
            raise RunError(
                f"the state in {self._changelog.topic} is for {marker.shards} shards, not {shards}."
                " Only `stream-detector state export` and `import` can change the number"
            )
        if marker.log_id != self._cluster.topic_id("values"):
            raise RunError(
                f"{self.log.topic} was deleted and created again, so the state in"
                f" {self._changelog.topic} does not fit it. {MEND_LOG}"
            )

    @property
    def _replay_is_long(self) -> bool:
        budget = max(_LEAST_REPLAY_VALUES, _REPLAY_VALUES_PER_SERIES * self.series_count)
        return self._replay_values >= budget

    def _snapshot(self) -> Iterable[Changes]:
        self._replay_values = 0
        return self.engine.save_pieces()

    def _marker_details(self) -> dict[str, Any]:
        return {"inputs": dict(self.inputs), "set_aside": _QUARANTINE.dump_python(self._quarantine)}

    def _entries(self, run: FetchedRecords) -> Iterator[tuple[LogEntry, int]]:
        cuts = [self._output.published, self._quarantine.skip_until]
        if self.suspect:
            cuts += [self.suspect.offsets.start, self.suspect.offsets.stop]
        return joined_entries(run, self.log, cuts)

    def _apply(self, entry: LogEntry, after: int) -> None:
        engine, output = self.engine, self._output
        self._replay_values += len(entry) if isinstance(entry, ValueBlock) else _VALUES_PER_CONTROL
        news, passed = self._quarantine.hold_back(engine, entry, self.log, after)
        messages = [] if passed is None else run_engine(engine, passed)
        self.store.write(engine.save_ahead())
        evidence = engine.drain_evidence()
        if isinstance(entry, Tick):
            self._quarantine.review(entry)
            output.pending.ticked_ms = max(output.pending.ticked_ms, entry.now)
            output.publish_within(0)
        # The same log gives the same output, so that of a replay is out already.
        is_new = after > output.published
        if is_new or self._has_news:
            output.add(news)
            self._has_news = False
        if not is_new:
            return
        output.add(messages)
        _report_notices(messages)
        for data, progress_only in evidence:
            record = pack_evidence(self.number, data)
            if progress_only:
                output.add_progress(type(entry), self._evidence, record)
            else:
                output.pending.records.append(OutgoingRecord(*self._evidence, None, record))
            output.publish_within(_EVIDENCE_LINGER_S)

    def _set_cause_aside(self, entry: LogEntry, after: int) -> None:
        self._has_news |= self._quarantine.investigate(self._load_engine, entry, after)


def _report_notices(messages: list[Message]) -> None:
    for topic, body in messages:
        if topic == "notices" and body["kind"] in _NOTICES_OF_PROBLEMS:
            subject = body.get("metric") or "configuration"
            PROBLEMS.report(body["kind"], subject, body["text"], "warning", _NOTICE_PROBLEM_S)
