import numpy as np
import pytest

from stream_detector.core.batch import STALE, Reading
from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import HOUR_MS as HOUR
from tests.support.timeline import START, STEP, Output, Timeline, at, readings, warmed_up, wave

HIGH = {"name": "high", "condition": {"above": 200}}
SERIES = [Series(metric, {"n": n}) for metric in "ab" for n in "12"]
MATCHES = ["*", "a", "b", 'a{n="1"}', "none"]
CONDITIONS = [{"above": 200}, {"change_percent": 80}, {"silence": True}, {}]
BEGIN = 60


def test_narrowing_a_rule_resolves_its_alert():
    timeline = Timeline()
    timeline.tell(type="add_rule", rule=HIGH)
    timeline.take(readings([300]))
    [alert] = timeline.tell(type="add_rule", rule=HIGH | {"match": "other"}).alerts
    assert alert["reason"].startswith("Its rule no longer applies")


def test_one_of_two_alerts_resolves_and_its_id_is_never_used_again():
    timeline = warmed_up(rules=[{"name": "kept"}])
    timeline.tell(type="add_rule", rule={"name": "gone"})
    timeline.take(readings([900], 7 * DAY))
    assert timeline.tell(type="delete_rule", name="gone").statuses() == [("gone", "resolved")]
    timeline.tell(type="add_rule", rule={"name": "gone"})
    assert not timeline.take(readings([900], 7 * DAY + STEP)).alerts


def test_maintenance_resolves_a_firing_alert_and_a_fault_that_outlasts_it_fires_anew():
    timeline = Timeline(rules=[HIGH])
    [first] = timeline.take(readings([300] * 5)).alerts
    timeline.tell(kind="maintenance", start=at(5 * STEP - 1000), end=at(8 * STEP))
    [resolved] = timeline.tick(5 * STEP - 1000).alerts
    assert resolved["reason"].startswith("Maintenance began")
    [second] = timeline.take(readings([300] * 5, 5 * STEP)).alerts
    assert second["timestamp"] == at(8 * STEP)
    assert second["id"] != first["id"]


def test_maintenance_resolves_a_firing_alert_without_ticks_too():
    timeline = Timeline(rules=[HIGH])
    timeline.tell(kind="maintenance", start=at(STEP), end=at(DAY))
    assert timeline.take(readings([300] * 5)).statuses() == [
        ("high", "firing"),
        ("high", "resolved"),
    ]


class Scenario:
    """Seeded faults, rules, events and overrides. `modes` says what each series is doing."""

    def __init__(self, seed):
        self.rng, self.timeline, self.output = np.random.default_rng(seed), Timeline(), Output()
        self.step, self.modes = BEGIN, {series.key: "normal" for series in SERIES}
        self.timeline.take(*(wave(0, BEGIN * STEP, series) for series in SERIES))

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def tell(self, **change):
        self.output += self.timeline.tell(**change)

    def disturb(self):
        name, match, now = self.pick("xyz"), self.pick(MATCHES), self.step * STEP
        rule = {"name": name, "match": match, "condition": self.pick(CONDITIONS)}
        span = {"start": at(now + self.pick([-HOUR, 0, STEP])), "end": at(now + 3 * STEP)}
        setting = self.pick(
            [{"ignore": True}, {"ignore": False}, {"for": "10m"}, {"direction": "down"}]
        )
        changes = [
            *[{"type": "add_rule", "rule": rule}] * 3,
            {"type": "delete_rule", "name": name},
            {"kind": "maintenance", "match": match, **span},
            {"type": "override", "id": name, "match": match, **setting},
            {"type": "delete_override", "id": name},
        ]
        self.tell(**self.pick(changes))
        self.modes[self.pick(SERIES).key] = self.pick(
            ["normal", "high", "high", "stopped", "nan", "stale"]
        )
        if self.rng.random() < 0.05:
            self.timeline.restart()

    def advance(self, steps=1):
        for step in range(self.step, self.step + steps):
            values = {"normal": 60 + self.rng.normal(), "high": 900, "nan": np.nan, "stale": STALE}
            sending = [
                (Series.from_key(k), values[mode])
                for k, mode in self.modes.items()
                if mode in values
            ]
            self.output += self.timeline.take(
                [Reading(s, START + step * STEP, v) for s, v in sending]
            )
            self.output += self.timeline.tick(step * STEP)
        self.step += steps

    def firing(self):
        """The alerts that are firing. On the way, each must fire once and resolve at most once."""
        firing, ids = {}, [alert["id"] for alert in self.output.alerts]
        assert len(ids) == len(set(ids))
        for alert in self.output.alerts:
            if alert["status"] == "firing":
                firing[alert["incident"], alert["rule"]] = alert
            else:
                del firing[alert["incident"], alert["rule"]]
        return [(Series(a["metric"], a["labels"]), a["rule"]) for a in firing.values()]


@pytest.mark.parametrize("seed", range(30))
def test_every_alert_resolves_once_its_cause_is_gone(seed):
    scenario = Scenario(seed)
    state = lambda: scenario.timeline.engine.state  # noqa: E731
    for _ in range(25):
        scenario.disturb()
        scenario.advance(2)
        rules = {rule.name: rule for rule in state().conditions.rules}
        for series, rule in scenario.firing():
            assert rule in ("anomaly", "silence") or rules[rule].match.covers(series)
            assert not state().policy.settings_for(series).ignore
            assert scenario.modes[series.key] != "stale"
    assert scenario.output.alerts
    if seed % 3 == 0:
        scenario.tell(kind="maintenance", start=at(scenario.step * STEP), end=at(99 * DAY))
        scenario.advance(2)
        assert scenario.firing() == []
        return
    causes = ["stopped", "nan", "stale"] if seed % 3 == 1 else ["nan", "stale"]
    scenario.modes = {series.key: scenario.pick(causes) for series in SERIES}
    scenario.advance(80 if seed % 3 == 1 else 15)
    silence_rules = {"silence", *(r.name for r in state().conditions.rules if r.condition.silence)}
    for series, rule in scenario.firing():
        assert (scenario.modes[series.key], rule in silence_rules) == ("stopped", True)
