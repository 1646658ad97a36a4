"""Logs in every format that there has been. The samples are never made again."""

import contextlib
import zipfile
from pathlib import Path

import pytest

from stream_detector.config.report import ReportSettings
from stream_detector.report.log import ReportLog
from tests.support.outputs import NOON, alert, store
from tests.support.situations import situation

TOPICS = ("anomalies", "alerts", "situations", "commands", "notices", "deliveries")


@pytest.fixture(params=sorted(Path(__file__).parent.glob("format-*")), ids=lambda path: path.name)
def old(request, tmp_path):
    with zipfile.ZipFile(request.param / "report.zip") as sample:
        path = Path(sample.extract("report.sqlite", tmp_path))
    with contextlib.closing(ReportLog(path, ReportSettings())) as log:
        yield log


def schema(log):
    with log.database.reading() as database:
        rows = database.execute("SELECT name, sql FROM sqlite_master WHERE sql IS NOT NULL")
        return {name: sql.replace('"', "").split() for name, sql in rows}


def test_an_old_log_gets_the_tables_of_a_new_one(old, log):
    assert schema(old) == schema(log)


def test_an_old_log_keeps_its_content_and_goes_on_where_it_stopped(old):
    positions = old.resume(" ".join(f"detector.{topic}:id-{topic}" for topic in TOPICS))
    assert positions["alerts", 0] > 0
    assert {item["id"]: item["status"] for item in old.incidents().items} == {
        "sent": "firing",
        "unsent": "firing",
        "ended": "resolved",
    }
    assert [len(old.messages(t).items) for t in ("anomalies", "commands", "notices")] == [1, 1, 1]
    store(old, alert("sent", NOON, NOON + 1), situation("new", NOON))
    assert old.incident("sent")["status"] == "resolved"
    assert old.situation("new")["status"] == "firing"
