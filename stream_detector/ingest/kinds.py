"""Counter or level: the values of `Batch.kind` that formats give, and the guesses from a name."""

from stream_detector.core.batch import COUNTER, DECLARED

GUESSED_LEVEL = 0
GUESSED_COUNTER = COUNTER
DECLARED_LEVEL = DECLARED
DECLARED_COUNTER = DECLARED | COUNTER

# Prometheus keeps these endings for cumulative series.
_PROMETHEUS_ENDINGS = ("_total", "_count", "_sum", "_bucket")


def declared(is_counter: bool) -> int:
    """The kind of a value whose format states its type."""
    return DECLARED_COUNTER if is_counter else DECLARED_LEVEL


def guess(metric: str) -> int:
    """The kind of a value whose format has no types."""
    return GUESSED_COUNTER if metric.endswith("_total") else GUESSED_LEVEL


def guess_prometheus(metric: str) -> int:
    """The kind of a value that came from Prometheus without its type."""
    return GUESSED_COUNTER if metric.endswith(_PROMETHEUS_ENDINGS) else GUESSED_LEVEL


def guess_field(measurement: str, field: str) -> int:
    """The kind of one of Telegraf's fields.

    A field called `total`, as in `mem` and `processes`, adds up its neighbours and so is a level.
    Telegraf names the only field of a scraped metric `counter`, `gauge` or `value` by its type.
    """
    if field in ("counter", "gauge"):
        return declared(field == "counter")
    if field == "value":
        return guess(measurement)
    return guess_prometheus(field) if measurement == "prometheus" else guess(field)


def family_kinds(family: str, type_name: str) -> dict[str, int]:
    """The kind of each metric that a Prometheus `TYPE` statement covers."""
    match type_name:
        case "counter":
            return dict.fromkeys([family, f"{family}_total"], DECLARED_COUNTER)
        case "gauge" | "stateset" | "info":
            return {family: DECLARED_LEVEL}
        case "histogram" | "summary":
            parts = {f"{family}_{part}": DECLARED_COUNTER for part in ("count", "sum", "bucket")}
            return {family: DECLARED_LEVEL, **parts}  # a summary's quantiles have the bare name
        case "gaugehistogram":
            parts_of_gauge = ("gcount", "gsum", "count", "sum", "bucket")
            return {f"{family}_{part}": DECLARED_LEVEL for part in parts_of_gauge}
    return {}
