import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.config.sources.prometheus import Query
from stream_detector.core.batch import is_stale
from stream_detector.sources.metrics.client import QueryError
from stream_detector.sources.metrics.matrix import Window, read_matrix

TYPES = {"pool_connection_count": "gauge", "sent": "counter", "wait_seconds": "histogram"}

json_values = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["metric", "values", "histograms", "__name__"]), inner)
    ),
)


def read(matrix, window=Window(0, 20_000, 1000), **query):  # noqa: B008
    return read_matrix(matrix, Query(**{"query": "q"} | query), window, {}, TYPES).batch


@pytest.mark.parametrize(
    ("name", "counter", "declared"),
    [
        ("pool_connection_count", False, True),
        ("sent", True, True),
        ("wait_seconds_sum", True, True),
        ("unknown_total", True, False),
        ("unknown", False, False),
    ],
)
def test_a_declared_type_beats_the_name(name, counter, declared):
    reading = read([{"metric": {"__name__": name}, "values": [[1, "2"]]}])[0]
    assert (reading.counter, reading.declared) == (counter, declared)


def test_a_native_histogram_is_refused_with_the_way_out():
    with pytest.raises(QueryError, match="histogram_quantile"):
        read([{"metric": {}, "histograms": []}])


@given(st.sets(st.integers(0, 19), min_size=1), st.integers(0, 19))
def test_a_transient_series_ends_once_after_each_run_wherever_the_windows_are_cut(present, cut):
    ends = []
    for first, last in ((0, cut), (cut + 1, 20)):
        pairs = [[t, "1"] for t in sorted(present) if first - 1 <= t <= last]
        window = Window(first * 1000, last * 1000, 1000)
        batch = read([{"metric": {}, "values": pairs}], window, transient=True)
        ends += (batch.time_ms[is_stale(batch.value)] // 1000).tolist()
    assert ends == sorted({t + 1 for t in present} - present)


@given(st.lists(json_values, max_size=3))
def test_any_answer_is_read_or_refused(matrix):
    try:
        batch = read(matrix)
    except QueryError:
        return
    assert all(0 <= time_ms <= 20_000 for time_ms in batch.time_ms.tolist())
