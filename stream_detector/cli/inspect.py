"""`stream-detector inspect`: how a topic's or a file's records are read."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_detector.cli.files import file_options
from stream_detector.config.root import Config, load_config
from stream_detector.core.errors import InputError
from stream_detector.core.times import format_time
from stream_detector.ingest.files.options import FileOptions

if TYPE_CHECKING:
    from stream_detector.ingest.inspection import Inspection, SeriesSample

_SHOWN_FAULTS = 5


@click.command("inspect")
@click.argument("source", metavar="TOPIC_OR_FILE")
@click.option("--broker", metavar="HOST:PORT", help="A Kafka broker, for a topic.")
@click.option(
    "--records", type=click.IntRange(1), default=1000, help="How many records of a topic to read."
)
@click.option("--latest", is_flag=True, help="Read a topic's last records, and not its first.")
@click.option("--show", type=click.IntRange(0), default=10, help="How many series to list.")
@click.option("--config", "config_path", type=Path, metavar="FILE", help="The TOML configuration.")
@file_options
def command(
    source: str,
    broker: str | None,
    records: int,
    latest: bool,
    show: int,
    config_path: Path | None,
    file_options: FileOptions,
) -> None:
    """Show how a topic or a file is read, and what to set where it is not. Nothing is written."""
    config = load_config(config_path, {"broker": broker})
    if source == "-" or "/" in source or (Path(source).is_file() and broker is None):
        found = _inspect_file(source, file_options, config)
    elif file_options != FileOptions():
        raise InputError(f"there is no file {source!r}; a topic is read by [[input.topics]] alone")
    else:
        found = _inspect_topic(source, records, latest, config)
    for line in _describe(found, config, show):
        click.echo("".join(c if c.isprintable() else repr(c)[1:-1] for c in line))
    if not len(found.batch):
        raise InputError(f"no value was read from {source}")


def _inspect_topic(topic: str, count: int, latest: bool, config: Config) -> "Inspection":
    from stream_detector.ingest.inspection import inspect_records
    from stream_detector.stream.tools.inspect import sample_records

    records = sample_records(config, topic, count, latest)
    payloads = [record.value() or b"" for record in records]
    return inspect_records(config, topic, payloads, [record.timestamp()[1] for record in records])


def _inspect_file(path: str, options: FileOptions, config: Config) -> "Inspection":
    from stream_detector.core.batch import Batch
    from stream_detector.ingest.decoder import window_test
    from stream_detector.ingest.files.reader import UnreadRecordsError, read_files
    from stream_detector.ingest.inspection import Inspection, paths_table

    try:
        zone = config.defaults.timezone
        data = read_files([path], options, config.input, zone, window_test(config))
    except UnreadRecordsError as error:
        paths = paths_table(error.stem, error.records, config.input)
        return Inspection(Batch.of([]), [], faults=[str(error)], paths=paths)
    return Inspection(
        data.batch,
        data.formats,
        faults=[f"line {one.line}: {one.text}" for one in data.problems if one.line],
        warnings=[one.text for one in data.problems if not one.line],
    )


def _describe(found: "Inspection", config: Config, show: int) -> Iterator[str]:
    from stream_detector.ingest.inspection import count_repeats, runaway_labels, series_samples

    batch, samples = found.batch, series_samples(found.batch)
    yield f"format:  {', '.join(found.formats) or 'unknown'}"
    within = "" if found.records is None else f", in {found.records:,} records"
    yield f"values:  {len(batch):,} of {len(samples):,} series{within}"
    if len(batch):
        span = f"{format_time(batch.time_ms.min())} to {format_time(batch.time_ms.max())}"
        yield f"times:   {span}" + ("" if found.is_dated else ", those of the Kafka records")
    if found.ignored_keys:
        yield f"ignored: {', '.join(found.ignored_keys):.500} (label_keys makes keys labels)"
    yield from _series_table(samples, config, show)
    warnings = [*found.warnings, *runaway_labels(batch, samples)]
    if repeats := count_repeats(batch):
        warnings.append(f"{repeats:,} values have the series and the time of another")
    if warnings or found.faults:
        yield ""
    yield from (f"warning: {text}" for text in warnings)
    yield from (f"unusable: {text}" for text in found.faults[:_SHOWN_FAULTS])
    if len(found.faults) > _SHOWN_FAULTS:
        yield f"unusable: {len(found.faults) - _SHOWN_FAULTS:,} more"
    if found.paths:
        yield from ("", "To read such records, check this and add it to the configuration:", "")
        yield from found.paths.split("\n")


def _series_table(samples: list["SeriesSample"], config: Config, show: int) -> Iterator[str]:
    if not samples[:show]:
        return
    rows = [("type", "values", "first time", "first value", "series")]
    for first, count in samples[:show]:
        setting = config.settings_for(first.series).counter
        reason = "set" if setting is not None else "declared" if first.declared else "guessed"
        kind = "counter" if (first.counter if setting is None else setting) else "level"
        value = "missing" if math.isnan(first.value) else f"{first.value:.12g}"
        when = format_time(first.time_ms)
        rows.append((f"{kind} ({reason})", f"{count:,}", when, value, str(first.series)))
    widths = [max(len(row[column]) for row in rows) for column in range(4)]
    yield ""
    for *cells, series in rows:
        yield "  ".join([*map(str.ljust, cells, widths), series])
    if len(samples) > show:
        yield f"and {len(samples) - show:,} more series"
