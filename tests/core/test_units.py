import math

import pytest

from stream_detector.core.units import per_second, quantities, quantity, unit_of


@pytest.mark.parametrize(
    ("metric", "declared", "unit"),
    [
        ("node_memory_MemAvailable_bytes", None, "bytes"),
        ("node_network_receive_bytes_total", None, "bytes"),
        ("http_request_duration_seconds_sum", None, "seconds"),
        ("http_request_duration_seconds:p99", None, "seconds"),
        ("http_request_duration_seconds_count", None, ""),
        ("http_request_duration_seconds_bucket", None, ""),
        ("checkout.latency.ms", None, "milliseconds"),
        ("disk_written_bytes_per_second", None, "bytes/s"),
        ("process_start_time_seconds", None, ""),
        ("node_disk_io_time_seconds_total", None, "seconds"),
        ("total", None, ""),
        ("system.memory.usage", "By", "bytes"),
        ("throughput", "By/s", "bytes/s"),
        ("latency_seconds", "ms", "milliseconds"),
        ("cache_hit_ratio", "1", "ratio"),
        ("requests", "{request}", ""),
        ("requests", "{request}/s", "/s"),
        ("sales", "EUR", "EUR"),
        ("sales", "a\nb", "ab"),
    ],
)
def test_a_unit_comes_from_the_declaration_and_then_from_the_name(metric, declared, unit):
    assert unit_of(metric, declared) == unit


@pytest.mark.parametrize(
    ("number", "unit", "words"),
    [
        (80.5e9, "bytes", "80.5 GB"),
        (999_960, "bytes", "1 MB"),
        (-2500, "bytes", "-2.5 kB"),
        (0, "bytes", "0 B"),
        (0.25, "seconds", "250 ms"),
        (-0.0, "seconds", "0 s"),
        (4250, "milliseconds", "4.25 s"),
        (5400, "seconds", "1.5 h"),
        (3e6, per_second("bytes"), "3 MB/s"),
        (0.35, per_second("seconds"), "350 ms per second"),
        (41.5, per_second(""), "41.5 per second"),
        (0.0312, "ratio", "3.12%"),
        (97, "percent", "97%"),
        (1150, "", "1,150"),
        (1234567.8, "orders", "1,234,568 orders"),
        (3.2e-12, "", "3.2e-12"),
        (math.inf, "bytes", "inf bytes"),
    ],
)
def test_a_quantity_is_written_in_a_fitting_multiple(number, unit, words):
    assert quantity(number, unit) == words


def test_numbers_of_one_sentence_can_be_told_apart():
    assert quantities([80.51e9, 80.54e9, 80.54e9], "bytes") == ["80.51 GB", "80.54 GB", "80.54 GB"]
    assert quantities([0.1 + 0.2, 0.3]) == ["0.3", "0.3"]
