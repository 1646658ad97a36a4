"""What holds for any history of evidence."""

import random
from collections import defaultdict

import pytest
from pydantic import TypeAdapter

from stream_detector.core.messages import Situation
from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS
from stream_detector.core.times import MINUTE_MS as MINUTE
from stream_detector.correlate.evidence import Kind, Report
from tests.support.evidence import METRICS, START, Stage, alert, birth, deviation, fleet

SERIES = fleet(12)
END = 1000


def history(seed):
    """Faults of every kind in random places, in time order. Every alert resolves."""
    rng, evidence = random.Random(seed), []
    for number in range(rng.randrange(5, 25)):
        first, length = rng.uniform(0, 600), rng.choice([0, 1, 5, 40])
        label, metrics = rng.choice(["host", "zone", "service"]), rng.sample(METRICS, 3)
        value = rng.choice(SERIES).labels[label]
        chosen = [s for s in SERIES if s.labels[label] == value and s.metric in metrics]
        kind, surprise = rng.choice(["off", "off", "rule", "silent", "new"]), rng.uniform(0.1, 1.5)
        rule = f"rule {number}" if kind == "rule" else None
        for series in rng.sample(chosen, rng.randint(1, len(chosen))):
            at = first + rng.choice([0, rng.uniform(0, 10)])
            if kind == "off":
                evidence += [deviation(series, at + n, surprise, n) for n in range(length + 1)]
            elif kind == "new":
                evidence.append(birth(Series(series.metric, series.labels | {"host": "new"}), at))
            else:
                severity = rng.choice(["info", "critical"])
                evidence.append(alert(series, at, rule, severity))
                evidence.append(alert(series, at + length, rule, kind=Kind.RESOLVED))
    return sorted(evidence, key=lambda item: item[:3])


def in_one_piece(evidence):
    stage = Stage(SERIES, restarts=False)
    stage.send(Report(evidence, data_ms=START + END * MINUTE))
    return stage


@pytest.mark.parametrize("seed", range(40))
def test_each_situation_fires_once_and_resolves_once_and_every_rule_reaches_one(seed):
    evidence = history(seed)
    stage, by_situation = in_one_piece(evidence), defaultdict(list)
    for body in stage.on("situations"):
        by_situation[body["situation"]].append(body)
    for bodies in by_situation.values():
        statuses = [body["status"] for body in bodies]
        assert statuses == ["firing", *["updated"] * (len(bodies) - 2), "resolved"]
        assert [body["sequence"] for body in bodies] == list(range(len(bodies)))
    TypeAdapter(list[Situation]).validate_python(stage.on("situations"))
    rules = {rule for body in stage.on("situations") for rule in body["rules"]}
    assert rules == {item.rule for item in evidence if item.rule}
    assert not any(b"/members/" in key for key, data in stage.correlator.save().items() if data)


@pytest.mark.parametrize("seed", range(15))
def test_shards_cuts_and_restarts_change_no_message(seed):
    evidence, rng = history(seed), random.Random(seed)
    stage = Stage(SERIES, shards=3)
    queues = {n: [e for e in evidence if sum(e.series.encode()) % 3 == n] for n in range(3)}
    while queues:
        shard, size = rng.choice(list(queues)), rng.randint(1, 30)
        part, queues[shard] = queues[shard][:size], queues[shard][size:]
        data_ms = part[-1].time_ms if queues[shard] else START + END * MINUTE
        stage.send(Report(part, data_ms=data_ms), shard, START + DAY_MS)
        if not queues[shard]:
            del queues[shard]
    assert stage.messages == in_one_piece(evidence).messages != []
