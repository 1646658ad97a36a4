"""A fleet in which one zone has just failed, with 600 open incidents that are one situation."""

import time

import numpy as np

from stream_detector.controls import Event
from stream_detector.core.batch import Reading
from stream_detector.core.series import Series
from stream_detector.core.times import MINUTE_MS as MINUTE
from stream_detector.core.times import format_time
from tests.support.situations import situation
from tests.web.scene import MARKUP

NOW = time.time_ns() // 10**6 // MINUTE * MINUTE
FAULT = NOW - 15 * MINUTE
# Each goes wrong a minute after the one before.
METRICS = ["net_retransmits", "db_wait_seconds", "latency_seconds", "queue_depth", "errors"]
METRICS += ["errors_5xx", "threads", "cpu_load", "memory_bytes", "disk_writes"]
FAILED_HOSTS, SOUND_HOSTS = 60, 6
# These two are unrelated to the fault. The drift stays inside its band.
DRIFTING = Series("latency_seconds", {"host": "h-060", "zone": "a"})
BLIP = Series("errors", {"host": "h-061", "zone": "a"})
BLIP_AT, DRIFT_AT = NOW - 50 * MINUTE, NOW - 40 * MINUTE
DEPLOY = Event(kind="deploy", title=f"gateway 4.2 {MARKUP}", start=format_time(FAULT - 2 * MINUTE))


def readings():
    times = np.arange(NOW - 299 * MINUTE, NOW + 1, MINUTE)
    noise = np.random.default_rng(1)
    found = []
    for host in range(FAILED_HOSTS + SOUND_HOSTS):
        labels = {"host": f"h-{host:03}", "zone": "b" if host < FAILED_HOSTS else "a"}
        for delay, metric in enumerate(METRICS):
            series, values = Series(metric, labels), 100 + noise.uniform(-3, 3, len(times))
            if host < FAILED_HOSTS:
                values[times >= FAULT + delay * MINUTE] *= noise.uniform(1.5, 1.9)
            values[times == BLIP_AT] *= 3 if series == BLIP else 1
            drifts = (times >= DRIFT_AT) & (times < DRIFT_AT + 10 * MINUTE)
            values[drifts] += 5 * (series == DRIFTING)
            pairs = zip(times.tolist(), values.tolist(), strict=True)
            found += [Reading(series, at, value) for at, value in pairs]
    return found


def lay_out(worker):
    """Judge the fleet, and publish the situation and one like it from the day before."""
    alerts = [m.body for m in worker.take(readings()) if m.topic == "alerts"]
    failed = [alert for alert in alerts if alert["labels"]["zone"] == "b"]
    members = [
        {name: alert[name] for name in ("metric", "labels", "incident", "started_at", "reason")}
        | {"significance": alert["significance"], "direction": "up"}
        for alert in sorted(failed, key=lambda alert: -alert["significance"])[:50]
    ]
    day_before = FAULT - 1440 * MINUTE
    earlier = {"situation": "earlier", "started_at": format_time(day_before), "verdict": "real"}
    fields = {
        "members": members,
        "severity": "critical",
        "reason": "600 series in zone=b are far above their usual level",
        "events": [DEPLOY.summary()],
        "similar": [earlier | {"labels": {"zone": "b"}}],
    }
    worker.publish(
        situation("earlier", day_before, verdict="real"),
        situation("earlier", day_before, 1, ended_ms=day_before + 9 * MINUTE, verdict="real"),
        situation("zone-b", FAULT, series=60, **fields),
        situation("zone-b", FAULT, 1, at=NOW, series=len(failed), **fields),
    )
