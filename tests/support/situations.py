"""Situations as the correlator writes them."""

from stream_detector.core.messages import Message
from stream_detector.core.times import format_time


def member(metric="latency", incident=None, reason="910 is 4 times the usual 220", **labels):
    return {
        "metric": metric,
        "labels": labels,
        "significance": 3.0,
        "incident": incident,
        "started_at": "2026-03-10T12:00:00Z",
        "direction": "up",
        "reason": reason,
    }


def situation(name, started_ms, sequence=0, *, at=None, ended_ms=None, **fields):
    """One message of a situation. `at` is the time of its latest data."""
    status = "resolved" if ended_ms is not None else "updated" if sequence else "firing"
    members = fields.pop("members", None) or [member(zone="b", host=f"h-{n}") for n in (1, 2)]
    fields = {
        "severity": "warning",
        "score": 2.5,
        "labels": {"zone": "b"},
        "series": len(members),
        "reason": "latency is far above its usual level" if ended_ms is None else "back to normal",
        "rules": [],
        "events": [],
        "similar": [],
        "verdict": None,
    } | fields
    return Message.of(
        "situations",
        (name, sequence),
        situation=name,
        sequence=sequence,
        status=status,
        timestamp=format_time(at or ended_ms or started_ms),
        started_at=format_time(started_ms),
        ended_at=None if ended_ms is None else format_time(ended_ms),
        members=members,
        **fields,
    )


def heartbeat(time_ms):
    fields = {"metric": None, "labels": {}, "text": "The detector is watching."}
    return Message.of(
        "notices", (time_ms,), kind="heartbeat", timestamp=format_time(time_ms), **fields
    )
