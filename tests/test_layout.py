import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "stream_detector"


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("inner", ["detect", "schedule", "alerting", "analysis", "engine"])
def test_imports_point_inward(inner):
    outer = tuple(f"stream_detector.{name}." for name in ("stream", "web", "report", "cli"))
    names = [name for path in (PACKAGE / inner).rglob("*.py") for name in imported_by(path)]
    assert names
    assert [name for name in names if name.startswith(outer)] == []


def test_only_stream_knows_kafka_faust_and_rocksdb():
    knowing = {
        path.relative_to(PACKAGE).parts[0]
        for path in PACKAGE.rglob("*.py")
        for name in imported_by(path)
        if name.startswith(("confluent_kafka", "aiokafka", "faust", "rocksdict"))
    }
    assert knowing == {"stream"}
