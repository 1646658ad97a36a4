"""What OpenTelemetry's metrics mean, in protobuf and in JSON alike."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import orjson

from stream_detector.core.errors import InputError
from stream_detector.ingest.formats.histogram import Buckets, exponential_buckets
from stream_detector.ingest.notices import Observer
from stream_detector.ingest.results import Metadata

DELTA = 1  # AGGREGATION_TEMPORALITY_DELTA
NO_RECORDED_VALUE = 1  # a bit of a point's flags
SCOPE_LABEL = "otel_scope_name"  # as in OpenTelemetry's own mapping to Prometheus

_Side = tuple[int, Sequence[float]]
"""The index of the first exponential bucket on one side of zero, and the buckets' counts."""


def is_cumulative(kind: str, monotonic: bool, delta: bool) -> bool:
    """Whether the values only grow. A sum that can fall is a level, like a gauge."""
    return not delta and kind != "gauge" and (monotonic or kind != "sum")


def describe(observer: Observer, metric: str, unit: object) -> None:
    """Pass on a metric's unit. Its type travels with each value."""
    if isinstance(unit, str) and unit:
        observer.describe(Metadata(metric, None, unit))


def colliding_metrics(
    metrics: Sequence[tuple[str, str, Any]],
    attributes_of: Callable[[Any], Iterable[Mapping[str, object]]],
) -> set[str]:
    """The names under which two scopes of a resource have points with the same attributes.

    `metrics` holds each metric's scope, its name and the metric itself.
    """
    scopes_by_name: dict[str, set[str]] = defaultdict(set)
    for scope, name, _ in metrics:
        scopes_by_name[name].add(scope)
    colliding, first_scope = set(), dict[tuple[str, str], str]()
    for scope, name, metric in metrics:
        for attributes in attributes_of(metric) if len(scopes_by_name[name]) > 1 else ():
            if first_scope.setdefault((name, repr(sorted(attributes.items()))), scope) != scope:
                colliding.add(name)
    return colliding


def explicit_buckets(bounds: Sequence[float], counts: Sequence[float]) -> Buckets:
    """The buckets of a histogram with bounds of its own. The last count is that of the rest."""
    if counts and len(counts) != len(bounds) + 1:
        raise InputError(f"a histogram has {len(bounds)} bounds but {len(counts)} bucket counts")
    return list(zip(bounds, counts or [0] * len(bounds), strict=False))


def scaled_buckets(scale: int, zeros: float, positive: _Side, negative: _Side) -> Buckets:
    """The buckets of an exponential histogram. OpenTelemetry numbers each by its lower edge."""
    buckets = [(0.0, zeros)] if zeros else []
    for sign, (offset, counts) in ((1, positive), (-1, negative)):
        buckets += exponential_buckets(scale, enumerate(counts, offset + 1), sign)
    return buckets


def as_label(attribute: object) -> object:
    """An attribute's value as a label. A list or a map becomes its JSON text."""
    if not isinstance(attribute, list | dict):
        return attribute
    try:
        return orjson.dumps(attribute, option=orjson.OPT_SORT_KEYS).decode()
    except orjson.JSONEncodeError as error:
        raise InputError(f"an attribute cannot be a label: {error}") from None
