"""The text of `/metrics`."""

import asyncio
import re
from collections.abc import Iterator, Mapping
from typing import get_args

from prometheus_client import REGISTRY, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from stream_detector.core.errors import RunError
from stream_detector.core.messages import Severity
from stream_detector.engine.queries import Queries
from stream_detector.report.log import ReportLog
from stream_detector.web.http.replies import Json
from stream_detector.web.node import Node

_PREFIX = "stream_detector_"
_SKIP_CAUSES = ("missing", "duplicate", "late", "future", "refused", "ignored")
_SERIES_GAUGES = {
    "value": "The latest value; for a counter, its rate a second.",
    "expected": "What the latest value was expected to be.",
    "lower": "The lower edge of the latest value's band.",
    "upper": "The upper edge of the latest value's band.",
    "score": "The latest value's score.",
    "threshold": "The score above which the latest value is anomalous.",
    "anomalous": "1 if the latest value is anomalous.",
}
_SITUATION_GAUGES = {
    "series": "How many series an open situation has.",
    "score": "The score of an open situation.",
}
_MOST_SITUATIONS = 100
# `metric` is ours; Prometheus gives the others to the worker, or a meaning of their own.
_TAKEN_LABELS = {"metric", "job", "instance", "le", "quantile"}
_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})


class _Snapshot:
    """The worker's figures at one moment, and whatever any module has in the default registry."""

    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterator[Metric]:
        yield from self._families
        yield from REGISTRY.collect()


async def exposition(node: Node) -> bytes:
    """All of the text. The figures are read on the event loop, and written out in a thread."""
    verdicts = await _latest_verdicts(node)
    snapshot = _Snapshot(list(_worker_families(node, len(verdicts))))
    return await asyncio.to_thread(
        lambda: generate_latest(snapshot) + _situations_text(node.log) + _series_text(verdicts)
    )


def exported_labels(own: Mapping[str, str], labels: Mapping[str, str]) -> dict[str, str]:
    """Our `own` labels, and a user's under names that Prometheus takes, each name once."""
    exported = dict(own)
    for name, value in sorted(labels.items()):
        legal = re.sub(r"[^A-Za-z0-9_]", "_", name)
        while (
            legal in exported or legal in _TAKEN_LABELS or not re.match(r"[A-Za-z]|_(?!_)", legal)
        ):
            legal = f"exported_{legal}"
        if value:  # to Prometheus, an empty label is none
            exported[legal] = value
    return exported


async def _latest_verdicts(node: Node) -> list[Json]:
    """Those of the shards held now, within the cap; series in an incident come first."""
    cap = node.config.http.max_series_gauges
    verdicts: list[Json] = []
    for shard in sorted(node.engines):
        if (engine := node.engines.get(shard)) is not None:
            queries = Queries(engine)
            # Once the cap is reached, only a series in an incident can take another's place.
            wanted = max(cap - len(verdicts), min(queries.incident_count(), cap))
            verdicts += queries.gauges(wanted)
            verdicts = sorted(verdicts, key=lambda verdict: verdict["incident"] is None)[:cap]
        await asyncio.sleep(0)
    return verdicts


def _series_text(verdicts: list[Json]) -> bytes:
    """Written here, since prometheus_client checks and escapes the labels anew for each figure."""
    # Two series whose names are exported alike would fail the whole scrape, so one is left out.
    by_labels = {_labels_text({"metric": one["metric"]}, one["labels"]): one for one in verdicts}
    lines = []
    for figure, meaning in _SERIES_GAUGES.items():
        name = f"{_PREFIX}series_{figure}"
        lines.append(_gauge_header(name, meaning))
        lines += [
            f"{name}{{{labels}}} {float(verdict[figure])}\n"
            for labels, verdict in by_labels.items()
            if verdict[figure] is not None
        ]
    return "".join(lines).encode()


def _situations_text(log: ReportLog) -> bytes:
    """The whole cluster's open situations. Every worker gives the same, from its own log."""
    try:
        counts = log.firing_situations()
        worst = log.situations(status="firing", limit=_MOST_SITUATIONS).items
    except RunError:
        return b""  # The worker's other metrics matter all the more when its log is broken.
    name = f"{_PREFIX}open_situations"
    lines = [_gauge_header(name, "Situations open in the whole cluster.")]
    lines += [f'{name}{{severity="{s}"}} {counts.get(s, 0)}\n' for s in get_args(Severity)]
    for figure, meaning in _SITUATION_GAUGES.items():
        name = f"{_PREFIX}situation_{figure}"
        lines.append(_gauge_header(name, meaning))
        for situation in worst:
            own = {"situation": situation["situation"], "severity": situation["severity"]}
            labels = _labels_text(own, situation["labels"])
            lines.append(f"{name}{{{labels}}} {float(situation[figure] or 0)}\n")
    return "".join(lines).encode()


def _gauge_header(name: str, meaning: str) -> str:
    return f"# HELP {name} {meaning}\n# TYPE {name} gauge\n"


def _labels_text(own: Mapping[str, str], labels: Mapping[str, str]) -> str:
    pairs = sorted(exported_labels(own, labels).items())
    return ",".join(f'{name}="{value.translate(_ESCAPES)}"' for name, value in pairs)


def _worker_families(node: Node, gauged: int) -> Iterator[Metric]:
    counts = node.counts
    yield CounterMetricFamily(f"{_PREFIX}values", "Values taken.", counts.get("values", 0))
    yield CounterMetricFamily(f"{_PREFIX}anomalies", "Anomalies found.", counts.get("anomalies", 0))
    skipped = CounterMetricFamily(
        f"{_PREFIX}skipped_values", "Values that no model saw.", labels=["cause"]
    )
    for cause in _SKIP_CAUSES:
        skipped.add_metric([cause], counts.get(cause, 0))
    yield skipped
    lag = GaugeMetricFamily(f"{_PREFIX}lag_records", "Records not yet read.", labels=["stage"])
    for stage, records in node.lag.items():
        lag.add_metric([stage], records)
    yield lag
    shards = [Queries(engine) for engine in node.engines.values()]
    series = sum(shard.series_count() for shard in shards)
    incidents = sum(shard.incident_count() for shard in shards)
    for name, meaning, figure in (
        ("ready", "1 if /readyz answers 200.", int(node.ready)),
        ("shards", "Shards in the cluster.", node.shard_count),
        ("owned_shards", "Shards served here.", len(shards)),
        ("series", "Series held here.", series),
        ("open_incidents", "Incidents open here.", incidents),
        ("series_gauges_omitted", "Series warming up, or past the cap.", max(series - gauged, 0)),
    ):
        yield GaugeMetricFamily(f"{_PREFIX}{name}", meaning, figure)
