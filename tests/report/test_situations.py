import itertools

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.config.base import FieldError
from stream_detector.core.messages import Message
from stream_detector.core.times import DAY_MS, HOUR_MS
from stream_detector.report.records import TopicRecord
from stream_detector.report.selection import Selection
from tests.support.outputs import NOON, store
from tests.support.situations import heartbeat, member, situation


def found(log, status=None, **parts):
    items = log.situations(Selection(**parts), status=status).items
    assert len(items) == log.count_situations(Selection(**parts), status)
    return [item["situation"] for item in items]


def test_a_situation_is_its_latest_message_in_whatever_order_they_are_read(log):
    for n, order in enumerate(itertools.permutations(range(3))):
        messages = [
            situation(f"s{n}", NOON),
            situation(f"s{n}", NOON, 1, severity="critical"),
            situation(f"s{n}", NOON, 2, ended_ms=NOON + 9),
        ]
        store(log, *(messages[index] for index in order), messages[0])
        assert log.situation(f"s{n}") == messages[2].body
        assert log.situation_history(f"s{n}") == [message.body for message in messages]
    assert [body["sequence"] for body in log.situation_history("s0", limit=2)] == [0, 2]
    assert found(log, "firing") == []
    assert log.situation("unknown") is None


@pytest.mark.parametrize("limit", [1, 2, 3, 4, 6, 7])
def test_open_situations_come_worst_first_and_then_the_resolved_newest_first(log, limit):
    store(log, *(situation(f"ended {n}", NOON + n, ended_ms=NOON + 9) for n in range(3)))
    store(log, situation("mild", NOON, score=1), situation("strong", NOON, score=9))
    store(log, situation("grave", NOON, score=1, severity="critical"))
    items, after = log.situations(limit=limit)
    while after:
        more, after = log.situations(limit=limit, after=after)
        assert 0 < len(more) <= limit
        items += more
    names = ["grave", "strong", "mild", "ended 2", "ended 1", "ended 0"]
    assert [item["situation"] for item in items] == names
    assert log.firing_situations() == {"info": 0, "warning": 2, "critical": 1}
    with pytest.raises(FieldError, match="after"):
        log.situations(after="nonsense")


def test_a_situation_is_found_by_any_member_that_it_ever_listed(log):
    store(
        log,
        situation("a", NOON, members=[member("cpu", "i1", host="h-1")]),
        situation("a", NOON, 1, members=[member("disk", host="h-2")], severity="critical"),
        situation("b", NOON - HOUR_MS, ended_ms=NOON - 1, members=[member("cpu", host="h-3")]),
    )
    assert found(log, metric="cpu") == ["a", "b"]
    assert found(log, "resolved", metric="c*") == ["b"]
    assert found(log, metric="cpu", start_ms=NOON) == found(log, incident="i1") == ["a"]
    assert found(log, end_ms=NOON) == found(log, labels={"host": "h-3"}) == ["b"]
    assert found(log, search='cpu{host=~"h-[12]"}') == ["a"]
    assert found(log, search="cpu", min_severity="critical") == ["a"]
    assert found(log, search='disk{host="h-1"}') == []


def test_the_latest_feedback_is_the_verdict_even_after_the_end(log):
    def feedback(sequence, verdict):
        about = {"situation": "s", "sequence": sequence, "verdict": verdict}
        return Message.of("notices", (sequence,), kind="situation_feedback", **about)

    store(log, situation("s", NOON, ended_ms=NOON, verdict="real"))
    assert log.situation("s")["verdict"] == "real"
    store(log, feedback(2, "false_alarm"), feedback(1, "real"))
    assert log.situations().items[0]["verdict"] == "false_alarm"
    store(log, feedback(3, None))
    assert log.situation("s")["verdict"] is None
    assert len(log.messages("notices", Selection(incident="s")).items) == 3


def test_retention_spares_open_situations(log):
    store(log, situation("open", NOON), situation("ended", NOON, ended_ms=NOON))
    log.prune(NOON + 31 * DAY_MS)
    assert found(log, metric="latency") == found(log) == ["open"]


def test_heartbeats_do_not_crowd_the_notices(log):
    store(log, heartbeat(NOON))
    assert log.messages("notices").items == []


json_values = st.none() | st.integers(-(2**63), 2**64 - 1) | st.text() | st.just([[]]) | st.just({})


@given(st.sampled_from(sorted(situation("s", NOON).body.keys() - {"schema"})), json_values)
def test_no_value_of_a_field_stops_the_log(log, field, value):
    body = situation(repr((field, value)), NOON).body | {field: value}
    log.add([TopicRecord(t, 0, 0, NOON, orjson.dumps(body)) for t in ("situations", "rejected")])
    assert all(item["severity"] == "warning" for item in log.situations().items)
