"""Each preset's queries, run by the real Prometheus, against its derivations, run by the engine."""

import json
import time

import pytest
from click.testing import CliRunner

from stream_detector.cli.main import main
from stream_detector.config.base import validated
from stream_detector.config.root import Config
from stream_detector.core.selectors import parse_series
from stream_detector.core.series import Series
from tests.support.prometheus import Prometheus

NOW = int(time.time()) // 60 * 60
TIMES = range(NOW - 1200, NOW + 3600, 60)

# What two instances expose: each gauge's value, and each counter's increase per second.
GAUGES = """
    up 1
    process_resident_memory_bytes 5e7
    process_open_fds 20
    go_goroutines 30
    node_memory_MemAvailable_bytes 4e9
    node_memory_MemTotal_bytes 16e9
    node_filesystem_avail_bytes{device="/dev/sda1",fstype="ext4",mountpoint="/"} 3e10
    node_filesystem_size_bytes{device="/dev/sda1",fstype="ext4",mountpoint="/"} 1e11
    node_filesystem_readonly{device="/dev/sda1",fstype="ext4",mountpoint="/"} 0
    node_filesystem_avail_bytes{device="tmpfs",fstype="tmpfs",mountpoint="/run"} 1e6
    node_filesystem_size_bytes{device="tmpfs",fstype="tmpfs",mountpoint="/run"} 2e6
    node_nf_conntrack_entries 100
    node_nf_conntrack_entries_limit 65536
    container_memory_working_set_bytes{namespace="shop",container="api"} 2e8
    container_memory_working_set_bytes{namespace="shop"} 9e8
    kube_deployment_status_replicas_unavailable{namespace="shop",deployment="api"} 1
    kube_daemonset_status_number_unavailable{namespace="shop",daemonset="logs"} 2
    kube_pod_status_phase{namespace="shop",phase="Pending"} 1
    kube_pod_status_phase{namespace="shop",phase="Running"} 7
    kube_node_status_condition{condition="Ready",status="unknown"} 1
    kube_node_status_condition{condition="Ready",status="true"} 5
    kubelet_volume_stats_available_bytes{namespace="shop",persistentvolumeclaim="db"} 1e9
    kubelet_volume_stats_capacity_bytes{namespace="shop",persistentvolumeclaim="db"} 4e9
    go_memstats_alloc_bytes 1e6
    node_load1 2
    build_info 1
"""
COUNTERS = """
    process_cpu_seconds_total 0.1
    node_cpu_seconds_total{cpu="0",mode="idle"} 0.6
    node_cpu_seconds_total{cpu="0",mode="iowait"} 0.1
    node_cpu_seconds_total{cpu="0",mode="user"} 0.3
    node_disk_io_time_seconds_total{device="nvme0n1"} 0.2
    node_disk_io_time_seconds_total{device="loop0"} 0.9
    node_pressure_cpu_waiting_seconds_total 0.01
    node_pressure_memory_waiting_seconds_total 0.02
    node_pressure_io_waiting_seconds_total 0.03
    node_network_receive_bytes_total{device="eth0"} 5000
    node_network_receive_bytes_total{device="veth12"} 700
    node_network_transmit_bytes_total{device="eth0"} 9000
    node_netstat_Tcp_RetransSegs 1
    node_netstat_Tcp_OutSegs 400
    node_vmstat_oom_kill 0.1
    container_cpu_usage_seconds_total{namespace="shop",container="api"} 0.5
    container_cpu_cfs_throttled_periods_total{namespace="shop",container="api"} 1
    container_cpu_cfs_periods_total{namespace="shop",container="api"} 10
    kube_pod_container_status_restarts_total{namespace="shop",container="api"} 0.05
    http_requests_total{code="200"} 90
    http_requests_total{code="503"} 10
    http_requests_total{status="2xx"} 30
    http_server_requests_seconds_count{status="200"} 20
    http_server_request_duration_seconds_count{http_response_status_code="200"} 19
    http_server_request_duration_seconds_count{http_response_status_code="500"} 1
"""
for histogram in ("request_duration", "server_requests", "server_request_duration"):
    COUNTERS += f"http_{histogram}_seconds_sum 2\n"
    for edge, rate in (("0.1", 10), ("0.5", 19), ("+Inf", 20)):
        COUNTERS += f'http_{histogram}_seconds_bucket{{le="{edge}"}} {rate}\n'


def scraped():
    """Each series with its `(Unix seconds, value)` pairs."""
    for text, is_counter in ((GAUGES, False), (COUNTERS, True)):
        for name, number in (line.split() for line in text.splitlines() if line.strip()):
            metric, labels = parse_series(name)
            for size in (1, 2):
                own = {**labels, "job": "shop", "instance": f"web-{size}"}
                values = [
                    float(number) * (size * (t - TIMES[0]) if is_counter else 1) for t in TIMES
                ]
                yield Series(metric, own), list(zip(TIMES, values, strict=True))


def latest(*arguments, text=None):
    result = CliRunner().invoke(main, arguments, input=text)
    assert result.exit_code == 0, result.output
    rows = map(json.loads, result.stdout.splitlines())
    return {str(Series(row["metric"], row["labels"])): row["value"] for row in rows}


def test_pulling_and_deriving_give_the_same_series_and_nothing_else_is_judged(tmp_path):
    history = {
        metric + "{" + ",".join(f'{k}="{v}"' for k, v in labels.items()) + "}": pairs
        for (metric, labels), pairs in scraped()
    }
    with Prometheus(tmp_path, history=history) as server:
        pulled = latest("pull", "--url", server.url, "--since", "0s")
    rows = "\n".join(
        json.dumps({"metric": metric, "labels": labels, "timestamp": second, "value": value})
        for (metric, labels), pairs in scraped()
        for second, value in pairs[:10]
    )
    derived = latest("replay", "-", "--preset", "all", "--emit", "verdicts", text=rows)
    assert derived == pytest.approx(pulled)
    assert pulled["node:cpu_busy{instance=web-1, job=shop}"] == pytest.approx(0.3)
    assert pulled["http:errors{job=shop}"] == pytest.approx(0.1)

    config = validated(Config, {"presets": ["all"]})
    metrics = {name.partition("{")[0] for name in pulled}
    assert metrics == {
        q.metric for preset in config.loaded_presets.values() for q in preset.queries
    }
    for metric in metrics - {"up"}:
        settings = config.settings_for(Series(metric, {}))
        assert settings.unit, metric
        assert settings.min_deviation or settings.min_relative_deviation, metric


def test_no_preset_is_in_force_unless_it_is_named():
    config = validated(Config, {})
    assert (config.metrics, config.derive, config.rules) == ((), (), ())


def test_the_users_query_derivation_and_rule_replace_the_presets_of_the_same_name():
    source = {"url": "http://localhost:9090", "queries": [{"metric": "up", "query": "mine"}]}
    given = {
        "presets": ["runtime"],
        "sources": {"prometheus": [source]},
        "derive": [{"name": "process:cpu", "match": "mine"}],
        "rules": [{"name": "source unreachable", "severity": "info"}],
    }
    config = validated(Config, given)
    queries = config.queries_of(config.sources.prometheus[0])
    assert [query.query for query in queries if query.name == "up"] == ["mine"]
    assert [d.match.metric for d in config.derive if d.name == "process:cpu"] == ["mine"]
    assert [rule.severity for rule in config.rules] == ["info"]
