"""The bytes here are made by the OpenTelemetry Python SDK."""

import pytest
from google.protobuf.json_format import MessageToJson
from hypothesis import given
from hypothesis import strategies as st
from opentelemetry.exporter.otlp.proto.common.metrics_encoder import encode_metrics
from opentelemetry.sdk.metrics import Counter, Histogram, MeterProvider
from opentelemetry.sdk.metrics.export import AggregationTemporality, InMemoryMetricReader
from opentelemetry.sdk.metrics.view import ExponentialBucketHistogramAggregation, View
from opentelemetry.sdk.resources import Resource

from stream_detector.core.batch import is_stale
from stream_detector.ingest.files.reader import read_files
from tests.support.ingest import damaged, decode, fault_of, finite, names, plain, rows_of

SHOP = {"service.name": "shop"}


class App:
    def __init__(self, temporality=AggregationTemporality.CUMULATIVE):
        self.reader = InMemoryMetricReader({Counter: temporality, Histogram: temporality})
        view = View(instrument_name="size", aggregation=ExponentialBucketHistogramAggregation())
        self.provider = MeterProvider(
            [self.reader], Resource(SHOP), shutdown_on_exit=False, views=[view]
        )
        self.meter = self.provider.get_meter("test")

    def export(self):
        return encode_metrics(self.reader.get_metrics_data())


def read(request):
    """The rows of a request, which must be the same in every encoding."""
    rows = rows_of(request.SerializeToString())
    assert rows_of(MessageToJson(request, use_integers_for_enums=True)) == rows
    assert rows_of(MessageToJson(request)) == rows
    return rows


def two_rounds(temporality):
    app = App(temporality)
    orders, open_carts = (
        app.meter.create_counter("orders_total"),
        app.meter.create_up_down_counter("carts"),
    )
    latency, size = app.meter.create_histogram("latency"), app.meter.create_histogram("size")
    for amount in (2, 6):
        orders.add(amount)
        open_carts.add(amount)
        for histogram in (latency, latency, size):
            histogram.record(amount)
        request = app.export()
    return request


def by_name(request):
    return {metric + labels.get("le", ""): rest for metric, labels, _, *rest in read(request)}


def test_cumulative_sums_and_histograms():
    rows = by_name(two_rounds(AggregationTemporality.CUMULATIVE))
    assert rows.pop("carts") == [8, False]
    assert all(is_counter for _, is_counter in rows.values())
    bounds = (10, 25, 50, 75, 100, 250, 500, 750, 1000, 2500, 5000, 7500, 10000, "+Inf")
    assert {name: value for name, (value, _) in rows.items()} == {
        "orders_total": 8,
        "latency_count": 4,
        "latency_sum": 16,
        "latency_bucket0": 0,
        "latency_bucket5": 2,
        **{f"latency_bucket{bound}": 4 for bound in bounds},
        "size_count": 2,
        "size_sum": 8,
        "size_bucket1.68179": 0,
        "size_bucket2": 1,
        "size_bucket5.65685": 1,
        "size_bucket6.72717": 2,
        "size_bucket+Inf": 2,
    }


def test_deltas_are_no_counters_whatever_their_name():
    rows = by_name(two_rounds(AggregationTemporality.DELTA))
    assert not any(is_counter for _, is_counter in rows.values())
    names = ("orders_total", "latency_count", "latency_sum", "latency_bucket5", "latency_bucket10")
    assert [rows[name][0] for name in names] == [6, 2, 12, 0, 2]


def test_scopes_that_share_a_name_and_attributes_stay_apart():
    app = App()
    for number, scope in enumerate(("http", "grpc")):
        meter = app.provider.get_meter(scope)
        meter.create_gauge("open").set(number)
        meter.create_gauge("told_apart").set(number, {"by": scope})
    request = app.export()
    scopes = [(row[0], row[1].get("otel_scope_name"), row[3]) for row in read(request)]
    assert scopes == [
        *[("open", "http", 0), ("told_apart", None, 0)],
        *[("open", "grpc", 1), ("told_apart", None, 1)],
    ]
    for record in (request.SerializeToString(), MessageToJson(request)):
        always = rows_of(record, topics=[{"match": "*", "scope_label": True}])
        assert [row[1]["otel_scope_name"] for row in always] == ["http", "http", "grpc", "grpc"]


def gauge(value, attributes):
    app = App()
    app.meter.create_gauge("queue.depth").set(value, attributes)
    request = app.export()
    return request, request.resource_metrics[0].scope_metrics[0].metrics[0].gauge.data_points[0]


@given(finite | st.integers(-(2**53), 2**53), st.dictionaries(names, st.text(), max_size=3))
def test_gauge_round_trip(value, attributes):
    request, point = gauge(value, attributes)
    time_ms = point.time_unix_nano // 10**6
    assert read(request) == [("queue.depth", SHOP | attributes, time_ms, value, False)]


def test_attributes_of_every_type_become_text_and_a_points_own_win():
    request, _ = gauge(1, {"n": 7, "ok": False, "f": 2.0, "list": [1, 2], "service.name": "own"})
    wanted = {"n": "7", "ok": "false", "f": "2.0", "list": "[1,2]", "service.name": "own"}
    assert read(request)[0][1] == wanted


def test_a_stale_marker_keeps_its_meaning():
    request, point = gauge(5, {})
    point.flags = 1
    for record in (request.SerializeToString(), MessageToJson(request)):
        assert is_stale(decode(record).batch.value).tolist() == [True]


def test_a_line_feed_does_not_make_text_protobuf():
    assert len(rows_of('\n{"value": 1}', "\ncpu idle=1\n")) == 2
    assert "protobuf" in fault_of("\n1", topics=[{"match": "*", "format": "otlp_proto"}])


@pytest.fixture(scope="module")
def message():
    return two_rounds(AggregationTemporality.CUMULATIVE).SerializeToString()


@given(st.data())
def test_no_damage_crashes_the_reader(message, data):
    decoded = decode(data.draw(damaged(st.just(message))))
    assert not any(fault.startswith("unexpected") for _, fault in decoded.rejects)


def test_files_hold_one_message_or_several_after_their_lengths(message, tmp_path):
    (tmp_path / "one").write_bytes(message)
    (tmp_path / "two").write_bytes((len(message).to_bytes(4) + message) * 2)
    rows = plain(read_files([tmp_path / "one", tmp_path / "two"]).batch)
    assert sorted(rows, key=str) == sorted(rows_of(message) * 3, key=str)
