"""Slow callers, too many callers and slow analyses are refused, and the server goes on."""

from concurrent.futures import ThreadPoolExecutor, as_completed

import pytest

from stream_detector.web import analyst
from stream_detector.web.http import bodies
from tests.support.timeline import DAY, ORDERS, wave
from tests.web.client import Api
from tests.web.local import LocalWorker

VALUE = {"metric": "orders", "value": 1}


@pytest.fixture
def local(tmp_path):
    with LocalWorker(tmp_path) as worker:
        yield Api(worker)


def test_a_body_that_does_not_arrive_gets_408(local, monkeypatch):
    monkeypatch.setattr(bodies, "_READ_SECONDS", 0.2)
    answer = local.call("POST", "values", b"[", {"Content-Length": "100"})
    assert (answer.status, "did not arrive" in answer.body["error"]) == (408, True)
    monkeypatch.undo()
    assert local.post("values", VALUE) == {"accepted": 1}


def test_one_write_too_many_gets_429_and_the_others_are_taken(local):
    local.worker.takes_writes.clear()
    with ThreadPoolExecutor(65) as threads:
        calls = [threads.submit(local.call, "POST", "values", VALUE) for _ in range(65)]
        refused = next(as_completed(calls)).result()
        remote_write = local.send("POST", "/api/v1/write", b"")
        local.worker.takes_writes.set()
    assert (refused.status, refused.headers["Retry-After"]) == (429, "2")
    assert remote_write.status == 503  # Prometheus sends that again, and drops what gets a 429.
    assert sorted(call.result().status for call in calls) == [202] * 64 + [429]
    assert local.post("values", VALUE) == {"accepted": 1}


def test_an_analysis_that_takes_too_long_gets_504_and_frees_its_place(local, monkeypatch):
    local.worker.take(wave(0, 2 * DAY))
    monkeypatch.setattr(analyst, "MOST_SECONDS", 0.01)
    statuses = [local.call("POST", "analyses", ORDERS._asdict()).status for _ in range(5)]
    assert statuses == [504] * 5
