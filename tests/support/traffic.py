"""Seeded input for workers, and what an undisturbed engine makes of it."""

import contextlib
import json
import math
import random
import tomllib
from collections import Counter

import numpy as np

from stream_detector.config.root import Config
from stream_detector.controls import parse_change
from stream_detector.core.batch import Batch, Reading
from stream_detector.core.series import Series
from stream_detector.core.store import MemoryStore
from stream_detector.correlate.correlator import Correlator
from stream_detector.correlate.evidence import decode_report
from stream_detector.engine.engine import Engine
from stream_detector.stream.correlate.records import unpack_evidence
from stream_detector.stream.state.archive import Archive
from tests.support.parts import cli, wait_for

START_S = 1_700_000_000
STEP_S = 300
PARTITIONS = {"orders": 1, "latency": 3, "errors": 2}
ENGINE_TOPICS = ("anomalies", "alerts", "commands", "notices")
CORRELATORS_NOTICES = ("heartbeat", "routine", "situation_feedback", "turnover")

SETTINGS = """
[[rules]]
name = "restart"
match = "latency"
actions = [{ action = "restart", target = "{host}", process = "api" }]
"""


class Traffic:
    """Sends a few metrics of `hosts` hosts to per-metric topics, with spikes, events and junk."""

    def __init__(self, workers, seed=1, hosts=6):
        self.workers, self.kafka, self.hosts = workers, workers.kafka, hosts
        self.random = random.Random(seed)
        self.steps = self.values = 0
        self.junk, self.messages, self.evidence = [], [], Counter()
        # The labels of the values that the engine is made to fail on.
        self.failed = []
        # The steps at which every host's latency is high.
        self.outage = range(0)
        workers.settings = SETTINGS
        self.config = Config.model_validate(tomllib.loads(SETTINGS))
        self.engine = Engine(self.config, MemoryStore())
        self.correlator, self.correlated, self.correlated_to = None, [], -1
        for metric, partitions in PARTITIONS.items():
            self.kafka.create(f"{workers.prefix}.{metric}", partitions)

    def send(self, steps):
        """The next `steps` values of every series."""
        if self.steps > self.outage.stop + 100:
            start = self.steps + self.random.randrange(100)
            self.outage = range(start, start + self.random.randrange(3, 20))
        for metric, partitions in PARTITIONS.items():
            readings = [
                Reading(Series(metric, {"host": f"h{host}"}), *self._value(metric, step, host))
                for step in range(self.steps, self.steps + steps)
                for host in range(self.hosts)
            ]
            records = [
                {**series._asdict(), "timestamp": time_ms, "value": value}
                for series, time_ms, value, *_ in readings
            ]
            self.junk.append(f"{{junk {len(self.junk)}")
            self.kafka.send(
                f"{self.workers.prefix}.{metric}",
                [*records, self.junk[-1].encode(), None],
                lambda index, partitions=partitions: index % self.hosts % partitions,
            )
            self._expect(self.engine.take(Batch.of(readings)).messages)
            self.values += len(readings)
        self.steps += steps

    def send_duplicates(self, count):
        """Repeat one series' last time so often. It costs the workers no more than its volume."""
        series, time_ms = Series("orders", {"host": "h0"}), self._time_ms(self.steps - 1)
        record = {**series._asdict(), "timestamp": time_ms, "value": 1}
        self.kafka.send(f"{self.workers.prefix}.orders", [record] * count)
        self._expect(self.engine.take(Batch.of([Reading(series, time_ms, 1)] * count)).messages)
        self.values += count

    def expect_import(self, shards):
        """An import keeps the correlator's state, and starts a new topic of evidence."""
        store = MemoryStore()
        store.write(self.correlator.save())
        self.correlator, self.correlated_to = Correlator(self.config, store, shards), -1

    def announce(self, after_steps):
        """An event that starts so much later that it cannot race the values that it covers."""
        start = START_S + (self.steps + after_steps) * STEP_S
        event = {"kind": "deploy", "start": start, "end": start + 20 * STEP_S, "effect": "widen"}
        self.kafka.send(f"{self.workers.name}.events", [event])
        self._expect(self.engine.apply(parse_change(event)))

    def check_outputs(self):
        """Every output topic holds just what it should: nothing lost, spurious or repeated."""
        assert any(topic == "commands" for topic, _ in self.messages), "too little traffic to tell"
        self.check_correlation()
        assert (+self.evidence, -self.evidence) == ({}, {}), "evidence: (lost, surplus)"
        for topic in ENGINE_TOPICS:
            bodies = self.workers.read(topic)
            found = Counter(text(b) for b in bodies if b.get("kind") not in CORRELATORS_NOTICES)
            wanted = Counter(body for of, body in self.messages if of == topic)
            assert (wanted - found, found - wanted) == ({}, {}), f"{topic}: (lost, surplus)"
        rejected = [(body["cause"], body["payload"]) for body in self.workers.read("rejected")]
        failed = [json.loads(payload)["labels"] for cause, payload in rejected if cause == "failed"]
        assert sorted(map(text, failed)) == sorted(map(text, self.failed))
        junk = [payload for cause, payload in rejected if cause != "failed"]
        assert sorted(junk) == sorted(self.junk)

    def check_correlation(self):
        """The situations are what the evidence gives, each once and in order.

        The order in which the shards' evidence reaches its topic depends on the faults, so the
        undisturbed correlator reads that topic.
        """
        topic = f"{self.workers.name}.evidence"
        shards = int(self.workers.variables["KAFKA__SHARDS"])
        self.correlator = self.correlator or Correlator(self.config, shards=shards)
        published = self.workers.read("situations")
        for record in self.kafka.records(topic):
            if record.offset() > self.correlated_to:
                self.correlated_to = record.offset()
                shard, data = unpack_evidence(record.value(), topic, record.offset())
                self.evidence.subtract(decode_report(data).evidence)
                messages = self.correlator.take(shard, data, record.timestamp()[1])
                self.correlated += [text(m) for m in messages if m.topic == "situations"]
        assert list(map(text, published)) == self.correlated[: len(published)], "situations"
        if self.workers.running:
            wait_for(lambda: len(self.workers.read("situations")) >= len(self.correlated), "pages")
        else:
            assert len(published) == len(self.correlated) > 0, "situations were lost"

    def check_state(self):
        """Each series' models and history, in an export, are the undisturbed engine's.

        The export also has the correlator take the evidence that a stopped worker left.
        """
        path = self.workers.folder / "checked.zip"
        done = cli("state", "export", path, env=self.workers.environment())
        assert done.returncode == 0, done.stderr
        found = {}
        with contextlib.closing(Archive(path)) as archive:
            for store in archive.stores:
                found |= learned(Engine(self.config, store, len(archive.stores)))
        wanted = learned(self.engine)
        assert len(wanted) == self.hosts * len(PARTITIONS)
        assert found.keys() == wanted.keys()
        assert [key for key in wanted if not is_same_state(wanted[key], found[key])] == []

    def _time_ms(self, step):
        return (START_S + step * STEP_S) * 1000

    def _value(self, metric, step, host):
        usual = 100 + 10 * host + 30 * math.sin(step * STEP_S / 86_400 * math.tau)
        spike = 400 if self.random.random() < 0.005 else 0
        spike += 60 * (metric == "latency" and step in self.outage)
        return self._time_ms(step), round(usual + spike + self.random.gauss(0, 2), 2)

    def _expect(self, messages):
        self.messages += [(message.topic, text(message)) for message in messages]
        for record in self.engine.drain_evidence():
            self.evidence.update(decode_report(record.data).evidence)


def text(message):
    """One spelling for a message, or for its body as it was read from a topic."""
    body = message if isinstance(message, dict) else json.loads(message.encode())
    return json.dumps(body, sort_keys=True)


def is_same_state(one, other):
    """A band in the history is rounded when its block fills, which depends on the shard's size."""
    (models, rows), (other_models, other_rows) = one, other
    exact = ["time_ms", "value", "anomaly"]
    if models != other_models or rows[exact].tolist() != other_rows[exact].tolist():
        return False
    slack = np.nan_to_num(0.03 * (rows["upper"] - rows["lower"]))
    return all(
        np.allclose(rows[name], other_rows[name], rtol=0, atol=slack, equal_nan=True)
        for name in ("expected", "lower", "upper")
    )


def learned(engine):
    """For each series, the bytes of its models, and the rows of its history."""
    catalog, history = engine.state.catalog, engine.state.history
    return {
        key: (catalog.models.dump(slot, 1), history.read(slot, 0, 2**60, "raw"))
        for slot, key in enumerate(catalog.keys)
        if key
    }
