import contextlib

import pytest

from stream_detector.config.report import ReportSettings
from stream_detector.report.log import ReportLog


@pytest.fixture
def log(tmp_path):
    with contextlib.closing(ReportLog(tmp_path / "log.db", ReportSettings())) as log:
        yield log
