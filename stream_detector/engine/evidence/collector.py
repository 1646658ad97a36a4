"""Gathers a shard's evidence, alerts and progress into records for the correlator."""

import base64
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stream_detector.alerting.findings import MODELS, SILENCE, series_id_of
from stream_detector.config.metrics import MetricSettings
from stream_detector.controls import Control, LoadSettings, Tick
from stream_detector.core.messages import Message
from stream_detector.core.series import Series
from stream_detector.core.store import Changes, Store
from stream_detector.core.times import format_time, parse_time
from stream_detector.correlate.evidence import HEARD_CHANGES, Evidence, Kind, Report, encode_reports
from stream_detector.detect.verdicts import NO_INCIDENT
from stream_detector.engine.evidence.surprise import BASELINE, BORN, REPORT, UNBORN, weigh_rows
from stream_detector.engine.rows import Judged
from stream_detector.engine.series.activity import PAGE_SLOTS
from stream_detector.engine.series.catalog import Catalog

_PAGE = b"v/"
_LONGEST_REASON = 500

Body = dict[str, Any]


class EvidenceRecord(NamedTuple):
    """One record of `NAME.evidence`. One that is `progress_only` may be lost or repeated."""

    data: bytes
    progress_only: bool


class _Figures(NamedTuple):
    """The fields of a verdict that evidence is made of."""

    value: float
    expected: float
    score: float
    threshold: float
    incident_ms: int
    step_ms: int
    anomaly: bool


class EvidenceCollector:
    """Collects evidence until it is drained."""

    def __init__(self, catalog: Catalog, store: Store) -> None:
        self._catalog = catalog
        self._baselines = BASELINE.blank(0)
        self._changed = np.zeros(0, np.bool_)
        self._report = Report()
        self._silences: list[tuple[int, Body]] = []
        self._grow()
        for key in store.keys(_PAGE):
            first = int.from_bytes(key.removeprefix(_PAGE)) * PAGE_SLOTS
            page = self._baselines[first : first + PAGE_SLOTS]
            page[:] = BASELINE.unpack(store.get(key) or b"")[0][: len(page)]

    def note(self, judged: Sequence[Judged], messages: Sequence[Message]) -> None:
        """Take in judged values, and the messages that came of them."""
        self._grow()
        anomalies = {
            (series_id_of(body["incident"]), body["timestamp"]): body
            for topic, body in messages
            if topic == "anomalies" and body["rule"] is None
        }
        for part in judged:
            self._weigh(part, anomalies)
        for topic, body in messages:
            if topic == "alerts" and body["rule"] != MODELS:
                self._note_alert(body)

    def note_control(self, control: Control) -> None:
        """Take in a tick or a change, after its messages."""
        if isinstance(control, Tick):
            self._report.tick_ms = control.now
            for slot, body in self._silences:
                # The time on the series' own clock, which may run behind the ticks.
                last_ms = int(self._catalog.activity["last_ms"][slot])
                self._add_alert(slot, body, last_ms + self._catalog.quiet_ms(slot, control.now))
            self._silences.clear()
        elif isinstance(control, LoadSettings):
            table = {"situations": control.settings.get("situations", {})}
            self._report.changes.append(LoadSettings(settings=table))
        elif isinstance(control, HEARD_CHANGES):
            self._report.changes.append(control)

    def note_ended(self, slots: Iterable[int], time_ms: int) -> None:
        """These series ended on purpose or expired. Call it while they still have their slots."""
        self._grow()
        for slot in slots:
            key, at_ms = self._catalog.keys[slot].decode(), self._in_order(slot, time_ms)
            self._report.evidence.append(Evidence(at_ms, key, Kind.ENDED))
            self._baselines[slot] = BASELINE.blank()[0]

    def adopt(self, slot: int, source: "EvidenceCollector", source_slot: int) -> None:
        """Take over a series that moves here from another shard."""
        self._grow()
        self._baselines[slot] = source._baselines[source_slot]
        self._changed[slot // PAGE_SLOTS] = True

    def drain(self) -> list[EvidenceRecord]:
        """The records since the last call."""
        report, self._report = self._report, Report()
        is_progress = not report.evidence and not report.changes
        if is_progress and report.data_ms is None and report.tick_ms is None:
            return []
        return [EvidenceRecord(data, is_progress) for data in encode_reports(report)]

    def save(self) -> Changes:
        """What changed since the last save. Evidence that is not yet drained is not saved."""
        pages = np.flatnonzero(self._changed).tolist()
        self._changed[:] = False
        return {
            _PAGE + page.to_bytes(4): BASELINE.pack(
                self._baselines[page * PAGE_SLOTS :][:PAGE_SLOTS]
            )
            for page in pages
        }

    def _grow(self) -> None:
        if (missing := len(self._catalog.activity) - len(self._baselines)) > 0:
            grown = BASELINE.blank(len(self._catalog.activity))
            grown.view(np.uint8)[: self._baselines.nbytes] = self._baselines.view(np.uint8)
            self._baselines = grown
            self._changed = np.append(self._changed, np.zeros(missing // PAGE_SLOTS, np.bool_))

    def _weigh(self, judged: Judged, anomalies: dict[tuple[int | None, str], Body]) -> None:
        rows, verdicts, catalog = judged.rows, judged.verdicts.rows, self._catalog
        if not judged.usable.any():
            return
        newest_ms = int(rows.time_ms[judged.usable].max())
        self._report.data_ms = max(self._report.data_ms or UNBORN, newest_ms)
        self._changed[rows.slots // PAGE_SLOTS] = True
        speaks, widened = ~catalog.traits["slice"][rows.slots], np.ones(len(rows.slots))
        for event, covered in judged.events:
            if event.acts_as == "suppress":
                speaks &= ~covered
            elif event.acts_as == "widen":
                widened[covered] = np.maximum(widened[covered], event.factor)
        reports = np.empty(len(speaks), REPORT)
        count = weigh_rows(self._baselines, rows.slots, rows.time_ms, verdicts, speaks, reports)
        found = reports["row"][:count]
        columns = rows.slots[found], rows.time_ms[found], widened[found]
        figures = verdicts[found][list(_Figures._fields)].tolist()
        for report, slot, time_ms, factor, given in zip(
            reports[:count].tolist(), *(c.tolist() for c in columns), figures, strict=True
        ):
            _, what, started_ms, surprise, lasting_ms, sketch = report
            verdict, settings, key = _Figures(*given), catalog.settings[slot], catalog.keys[slot]
            known_ms = time_ms + (settings.window or 0)
            if what == BORN:
                self._report.evidence.append(Evidence(known_ms, key.decode(), Kind.BORN))
            elif share := _share_heard(verdict, time_ms, settings, factor):
                at = verdict.anomaly and (int(catalog.traits["id"][slot]), format_time(time_ms))
                anomaly = anomalies.get(at) if at else None
                side = "up" if verdict.value > verdict.expected else "down"
                evidence = Evidence(
                    known_ms,
                    key.decode(),
                    Kind.DEVIATES,
                    step_ms=verdict.step_ms,
                    started_ms=started_ms,
                    direction=anomaly["direction"] if anomaly else side,
                    significance=_rounded(verdict.score, verdict.threshold),
                    incident=anomaly["incident"] if anomaly else None,
                    reason=anomaly["reason"][:_LONGEST_REASON] if anomaly else None,
                    surprise=round(surprise * share, 3),
                    lasting_ms=int(lasting_ms),
                    sketch=base64.b64encode(sketch.tobytes()).decode(),
                )
                self._report.evidence.append(evidence)

    def _note_alert(self, body: Body) -> None:
        slot = self._catalog.slot_of(Series(body["metric"], body["labels"]).key)
        if slot is None:  # It has just expired, which ends its alerts.
            return
        if body["status"] == "firing" and body["value"] is None:
            self._silences.append((slot, body))
        else:
            times = (parse_time(body[name]) for name in ("timestamp", "started_at"))
            self._add_alert(slot, body, max(times))

    def _add_alert(self, slot: int, body: Body, time_ms: int) -> None:
        evidence = Evidence(
            self._in_order(slot, time_ms),
            self._catalog.keys[slot].decode(),
            Kind.FIRING if body["status"] == "firing" else Kind.RESOLVED,
            step_ms=int(self._catalog.activity["step_ms"][slot]) if body["value"] is None else 0,
            started_ms=parse_time(body["started_at"]),
            direction="silent" if body["value"] is None else body["direction"],
            significance=_rounded(body["significance"], 1.0),
            incident=body["incident"],
            reason=body["reason"][:_LONGEST_REASON],
            rule=None if body["rule"] == SILENCE else body["rule"],
            severity=body["severity"],
        )
        self._report.evidence.append(evidence)

    def _in_order(self, slot: int, time_ms: int) -> int:
        """The correlator sorts by time, and must not see an alert's end before its start."""
        time_ms = max(time_ms, int(self._baselines["alerted_ms"][slot]))
        self._baselines["alerted_ms"][slot] = time_ms
        self._changed[slot // PAGE_SLOTS] = True
        return time_ms


def _share_heard(
    verdict: _Figures, time_ms: int, settings: MetricSettings, widened: float
) -> float:
    """How much of a value's surprise counts, given what the user has said does not matter."""
    if settings.for_ and not NO_INCIDENT != verdict.incident_ms <= time_ms - settings.for_:
        return 0.0
    if verdict.anomaly:
        return 1.0
    floor = max(settings.min_deviation, settings.min_relative_deviation * abs(verdict.expected))
    if abs(verdict.value - verdict.expected) <= floor:
        return 0.0
    return min(settings.sensitivity / widened, 1.0) ** 2


def _rounded(score: float | None, threshold: float) -> float:
    """A significance that JSON can hold."""
    ratio = score / threshold if score is not None and threshold > 0 else 1.0
    return round(min(ratio, 1e6), 3) if ratio == ratio else 1.0
