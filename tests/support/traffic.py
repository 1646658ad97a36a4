"""Seeded input for workers, and what an undisturbed engine makes of it."""

import contextlib
import json
import math
import random
import tomllib
from collections import Counter

from stream_detector.config.root import Config
from stream_detector.controls import parse_change
from stream_detector.core.batch import Batch, Reading
from stream_detector.core.series import Series
from stream_detector.core.store import MemoryStore
from stream_detector.engine.engine import Engine
from stream_detector.stream.state.archive import Archive
from tests.support.parts import cli

START_S = 1_700_000_000
STEP_S = 300
PARTITIONS = {"orders": 1, "latency": 3, "errors": 2}
ENGINE_TOPICS = ("anomalies", "alerts", "commands", "notices")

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
        self.junk, self.said = [], []
        workers.settings = SETTINGS
        self.config = Config.model_validate(tomllib.loads(SETTINGS))
        self.engine = Engine(self.config, MemoryStore())
        for metric, partitions in PARTITIONS.items():
            self.kafka.create(f"{workers.prefix}.{metric}", partitions)

    def send(self, steps):
        """The next `steps` values of every series."""
        for metric, partitions in PARTITIONS.items():
            readings = [
                Reading(Series(metric, {"host": f"h{host}"}), *self._value(step, host))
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
                [*records, self.junk[-1].encode()],
                lambda index, partitions=partitions: index % self.hosts % partitions,
            )
            self._hear(self.engine.take(Batch.of(readings)).messages)
            self.values += len(readings)
        self.steps += steps

    def announce(self, after_steps):
        """An event that starts so much later that it cannot race the values that it covers."""
        start = START_S + (self.steps + after_steps) * STEP_S
        event = {"kind": "deploy", "start": start, "end": start + 20 * STEP_S, "effect": "widen"}
        self.kafka.send(f"{self.workers.name}.events", [event])
        self._hear(self.engine.apply(parse_change(event)))

    def check_outputs(self):
        """Every output topic holds just what it should: nothing lost, spurious or repeated."""
        assert any(topic == "commands" for topic, _ in self.said), "too little traffic to tell"
        for topic in ENGINE_TOPICS:
            found = Counter(json.dumps(body, sort_keys=True) for body in self.workers.read(topic))
            wanted = Counter(text for of, text in self.said if of == topic)
            assert (wanted - found, found - wanted) == ({}, {}), f"{topic}: (lost, surplus)"
        rejected = [body["payload"] for body in self.workers.read("rejected")]
        assert sorted(rejected) == sorted(self.junk)

    def check_state(self):
        """Each series' models and history, in an export, are the undisturbed engine's."""
        path = self.workers.folder / "checked.zip"
        done = cli("state", "export", path, env=self.workers.environment())
        assert done.returncode == 0, done.stderr
        found = {}
        with contextlib.closing(Archive(path)) as archive:
            for store in archive.stores:
                found |= learned(Engine(self.config, store, len(archive.stores)))
        wanted = learned(self.engine)
        assert len(wanted) == self.hosts * len(PARTITIONS)
        assert [key for key in wanted | found if wanted.get(key) != found.get(key)] == []

    def _value(self, step, host):
        usual = 100 + 10 * host + 30 * math.sin(step * STEP_S / 86_400 * math.tau)
        spike = 400 if self.random.random() < 0.005 else 0
        return (START_S + step * STEP_S) * 1000, round(usual + spike + self.random.gauss(0, 2), 2)

    def _hear(self, messages):
        self.said += [
            (message.topic, json.dumps(json.loads(message.encode()), sort_keys=True))
            for message in messages
        ]


def learned(engine):
    """For each series, the bytes of its models and of its history."""
    catalog, history = engine.state.catalog, engine.state.history
    return {
        key: (catalog.models.dump(slot, 1), history.read(slot, 0, 2**60, "raw").tobytes())
        for slot, key in enumerate(catalog.keys)
        if key
    }
