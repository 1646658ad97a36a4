"""`stream-detector check`: whether a configuration is sound, and what it means for a series."""

from __future__ import annotations

import asyncio
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_detector.core.errors import InputError, RunError

if TYPE_CHECKING:
    from pydantic import BaseModel

    from stream_detector.config.root import Config
    from stream_detector.core.series import Series


@click.command("check")
@click.argument("series", nargs=-1, metavar="[SERIES]...")
@click.option("--config", "path", type=Path, metavar="FILE", help="The TOML configuration.")
@click.option("--preset", multiple=True, metavar="NAME", help="Presets, in place of the file's.")
@click.option("--all", "show_all", is_flag=True, help="Also show the settings that nothing sets.")
@click.option("--queries", is_flag=True, help="Also run each source's queries once.")
@click.option("--print-preset", metavar="NAME", help="Only print this built-in preset's file.")
def command(
    series: tuple[str, ...],
    path: Path | None,
    preset: tuple[str, ...],
    show_all: bool,
    queries: bool,
    print_preset: str | None,
) -> None:
    """Validate a configuration, and show which settings apply to each SERIES.

    A series is written as in Prometheus: 'node_load1{instance="web-1:9100"}'. Overrides that were
    sent to running workers are not in the file; the web UI shows those.
    """
    from stream_detector.config.presets import preset_path
    from stream_detector.config.root import load_config
    from stream_detector.core.selectors import parse_series

    if print_preset:
        if print_preset.endswith(".toml"):
            raise click.UsageError("--print-preset takes a built-in preset's name")
        click.echo(preset_path(print_preset).read_text(encoding="utf-8"), nl=False)
        return
    if path is None and series and series[0].endswith(".toml"):
        path, series = Path(series[0]), series[1:]
    config = load_config(path, {"presets": list(preset) or None})
    chosen = [parse_series(text) for text in series]
    click.echo(f"The configuration is valid: {_summary(config)}.", err=True)
    for warning in _unreadable_files(config, ""):
        click.echo(f"warning: {warning}", err=True)
    for one in chosen:
        click.echo("\n".join(_describe(config, one, show_all)))
    if queries:
        _run_queries(config)


def _summary(config: Config) -> str:
    sources, report = config.sources, config.report
    counts = {
        "[[metrics]] table": len(config.metrics),
        "derivation": len(config.derive),
        "rule": len(config.rules),
        "source": len(sources.prometheus) + len(sources.feeds) + len(sources.logs),
        "receiver": len(report.alertmanagers) + len(report.webhooks) + len(report.mail),
    }
    return ", ".join(f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items())


def _unreadable_files(table: BaseModel, place: str) -> Iterator[str]:
    """Secrets' files that are missing here, which is no mistake if the worker runs elsewhere."""
    from pydantic import BaseModel

    for key, value in table:
        if isinstance(value, Path) and key.endswith("_file"):
            try:
                value.open("rb").close()
            except OSError as error:
                yield f"{place}{key}: {value}: {error.strerror}"
        inner = {"": value}
        if isinstance(value, tuple):
            inner = {f"[{index}]": item for index, item in enumerate(value)}
        elif isinstance(value, dict):
            inner = {f".{name}": item for name, item in value.items()}
        for step, item in inner.items():
            if isinstance(item, BaseModel):
                yield from _unreadable_files(item, f"{place}{key}{step}.")


def _describe(config: Config, series: Series, show_all: bool) -> Iterator[str]:
    settings, origins = config.settings_for(series), _origins(config, series)
    values = settings.model_dump(mode="json")
    yield f"{series}: {'ignored' if settings.ignore else 'watched'}"
    lines = {}
    for name, field in type(settings).model_fields.items():
        key = field.alias or name
        if name in origins or show_all:
            value = "unset" if values[key] is None else json.dumps(values[key], ensure_ascii=False)
            lines[f"{key} = {value}"] = origins.get(name, "the default")
    width = max(map(len, lines), default=0)
    yield from (f"  {line:{width}}  # {origin}" for line, origin in lines.items())
    if not lines:
        yield "  All its settings have their defaults."
    for table in config.derive:
        if table.match.covers(series) or (table.per and table.per.covers(series)):
            yield f"  It feeds the derived series {table.name}."
    for rule in config.rules:
        if rule.match.covers(series):
            yield f"  The rule {rule.name!r} matches it."


def _origins(config: Config, series: Series) -> dict[str, str]:
    """For each setting that is set, the table that has the last word."""
    names = [f"preset {n}" for n, preset in config.loaded_presets.items() for _ in preset.metrics]
    names += [f"metrics[{index}]" for index in range(len(config.metrics) - len(names))]
    origins = dict.fromkeys(config.defaults.model_fields_set, "[defaults]")
    for name, table in zip(names, config.metrics, strict=True):
        if table.match.covers(series):
            origins |= dict.fromkeys(table.changes(), f"{name}, match {table.match}")
    return origins


def _run_queries(config: Config) -> None:
    from stream_detector.sources.metrics.survey import survey

    if not config.sources.prometheus:
        raise InputError("--queries needs a [[sources.prometheus]] table")
    failures = 0
    for source in config.sources.prometheus:
        for name, result in asyncio.run(survey(source, config.queries_of(source))).items():
            failures += isinstance(result, RunError)
            outcome = f"fails: {result}" if isinstance(result, RunError) else f"{result:,} series"
            click.echo(f"{source.name}: {name:.100}: {outcome}")
    if failures:
        raise RunError(f"{failures} of the queries failed")
