"""`stream-detector send`."""

import functools
import re
import time
import tomllib
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any, get_args
from zoneinfo import ZoneInfo

import click
import orjson

from stream_detector.config.base import validated
from stream_detector.config.metrics import MetricSettings
from stream_detector.config.root import Config, load_config
from stream_detector.config.rules import Rule
from stream_detector.controls import (
    AddRule,
    Change,
    Event,
    Override,
    decode_change,
    encode_control,
    parse_change,
)
from stream_detector.core.errors import InputError
from stream_detector.core.messages import Effect
from stream_detector.core.times import (
    EARLIEST_MS,
    LATEST_MS,
    MINUTE_MS,
    format_time,
    parse_duration,
    parse_time,
    to_datetime,
)
from stream_detector.schedule.recurrence import parse_recurrence

_MAX_FILE_BYTES = 4 * 1024 * 1024

Labels = dict[str, str]


@click.group("send")
def command() -> None:
    """Send an event, feedback or an operator's change to the workers.

    Each change is printed as a line of JSON once Kafka has it.
    """


def _labels(_context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]) -> Labels:
    labels: Labels = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not name or not equals:
            raise click.BadParameter(f"{pair!r} is not NAME=VALUE")
        if name in labels:
            raise click.BadParameter(f"{name!r} is given twice")
        labels[name] = value
    return labels


_label_option = click.option(
    "--label",
    "labels",
    multiple=True,
    callback=_labels,
    metavar="NAME=VALUE",
    help="A label of the series. Repeatable.",
)
_config_option = click.option("--config", "path", type=Path, metavar="FILE", help="A TOML file.")


def _sends(make: Callable[..., list[Change]]) -> Callable[..., None]:
    """Turns a function from a Config and its own options to changes into one that sends them."""

    @functools.wraps(make)
    def send(path: Path | None, broker: str, name: str, dry_run: bool, **options: Any) -> None:
        config = load_config(path, {"broker": broker, "name": name})
        _require_utf8(options)
        changes = make(config, **options)
        if not dry_run:
            from stream_detector.stream.tools.send import send_changes

            send_changes(config, changes)
        for change in changes:
            click.echo(encode_control(change))

    for option in (
        click.option("--dry-run", is_flag=True, help="Print the change, and send nothing."),
        click.option("--name", help="The workers' NAME."),
        click.option("--broker", metavar="HOST:PORT", help="A Kafka broker."),
        _config_option,
    ):
        send = option(send)
    return send


@command.command("event")
@click.argument("kind")
@click.argument("title", default="")
@click.option("--metric", default="*", metavar="PATTERN", help="The metrics that it concerns.")
@_label_option
@click.option("--start", default="now", metavar="TIME", help="When it starts.")
@click.option("--end", metavar="TIME", help="When it ends.")
@click.option("--for", "length", metavar="DURATION", help="How long it lasts, such as 2h.")
@click.option("--timezone", metavar="ZONE", help="For times without an offset.")
@click.option("--effect", type=click.Choice(get_args(Effect)), help="By default, KIND decides.")
@click.option("--factor", type=float, help="How much 'widen' widens the threshold.")
@click.option("--id", "event_id", help="An event with the id of an earlier one replaces it.")
@_sends
def _event(config: Config, **options: Any) -> list[Change]:
    """Say that something is going on: maintenance, a deploy, or a KIND of your own.

    A TIME is now, +10m, -1h, 22:00, 'tomorrow 02:00', an RFC 3339 time or a Unix time.
    """
    zone = _zone(options["timezone"] or config.defaults.timezone)
    now_ms = int(time.time()) * 1000
    start_ms = _friendly_time(options["start"], now_ms, now_ms, zone)
    if options["end"] and options["length"]:
        raise InputError("give --end or --for, not both")
    end_ms = _friendly_time(options["end"], now_ms, start_ms, zone) if options["end"] else None
    if options["length"] is not None:
        end_ms = _later(start_ms, parse_duration(options["length"]))
    if options["factor"] is not None and options["effect"] is None:
        options["effect"] = "widen"
    fields = {key: options[key] for key in ("kind", "title", "effect", "factor")} | {
        "id": options["event_id"],
        "match": {"metric": options["metric"], "labels": options["labels"]},
        "start": format_time(start_ms),
        "end": None if end_ms is None else format_time(end_ms),
    }
    event = validated(Event, {key: value for key, value in fields.items() if value is not None})
    return [event.model_copy(update={"id": event.identity})]


@command.command("delete-event")
@click.argument("event_id", metavar="ID")
@_sends
def _delete_event(_config: Config, event_id: str) -> list[Change]:
    """Withdraw an event."""
    return [parse_change({"type": "delete_event", "id": event_id})]


@command.command("feedback")
@click.argument("incident")
@click.argument("verdict")
@_sends
def _feedback(_config: Config, incident: str, verdict: str) -> list[Change]:
    """Judge an incident. VERDICT is false-alarm, real or new-normal."""
    verdict = re.sub("[- ]", "_", verdict)
    return [parse_change({"type": "feedback", "incident": incident, "verdict": verdict})]


@command.command("situation-feedback")
@click.argument("situation")
@click.argument("verdict", required=False)
@_sends
def _situation_feedback(_config: Config, situation: str, verdict: str | None) -> list[Change]:
    """Judge a situation and its members: false-alarm, real or new-normal. None takes it back."""
    fields = {"situation": situation, "verdict": verdict and re.sub("[- ]", "_", verdict)}
    return [parse_change({"type": "situation_feedback", **fields})]


@command.command("delete-feedback")
@click.argument("incident")
@_sends
def _delete_feedback(_config: Config, incident: str) -> list[Change]:
    """Take back the feedback on an incident."""
    return [parse_change({"type": "delete_feedback", "incident": incident})]


@command.command("add-rule")
@click.argument("file")
@_sends
def _add_rule(_config: Config, file: str) -> list[Change]:
    """Add or replace the rules in a file: [[rules]] tables in TOML, or JSON."""
    data = _read(file)
    try:
        text = data.decode("utf-8-sig")
        given = orjson.loads(text) if re.match(r"\s*(\[\s*)?\{", text) else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file}: {error}") from None
    rules = given.get("rules", [given]) if isinstance(given, dict) else given
    if not isinstance(rules, list) or not rules:
        raise InputError(f"{file}: it has no [[rules]]")
    where = f"{file}: rule"
    return [AddRule(rule=validated(Rule, rule, f"{where} {n}")) for n, rule in enumerate(rules, 1)]


@command.command("delete-rule")
@click.argument("rule")
@_sends
def _delete_rule(_config: Config, rule: str) -> list[Change]:
    """Remove a rule that was added."""
    return [parse_change({"type": "delete_rule", "name": rule})]


@command.command("special-models")
@click.argument("metric")
@_label_option
@_config_option
@click.option("--url", help="Any worker's address. By default, the configured one.")
def _special_models(metric: str, labels: Labels, path: Path | None, url: str | None) -> None:
    """List a series' special models, as JSON Lines."""
    from stream_detector.cli.send_listing import special_models

    _require_utf8({"metric": metric, "labels": labels})
    models = special_models(load_config(path), url, metric, labels)
    for model in models:
        click.echo(orjson.dumps(model))
    if not models:
        click.echo("The series has no special models.", err=True)


@command.command("add-special-model")
@click.argument("metric")
@click.argument("schedule")
@_label_option
@_sends
def _add_special_model(_config: Config, metric: str, schedule: str, labels: Labels) -> list[Change]:
    """Give a series a model for a SCHEDULE, such as 'every Sunday 10:00-14:00'."""
    fields = {"metric": metric, "labels": labels, "schedule": str(parse_recurrence(schedule))}
    return [parse_change({"type": "add_special_model", **fields})]


@command.command("delete-special-model")
@click.argument("metric")
@click.argument("model")
@_label_option
@_sends
def _delete_special_model(_config: Config, metric: str, model: str, labels: Labels) -> list[Change]:
    """Remove a series' special model, by the name that special-models shows."""
    fields = {"metric": metric, "labels": labels, "name": model}
    return [parse_change({"type": "delete_special_model", **fields})]


@command.command("reset")
@click.argument("metric")
@_label_option
@_sends
def _reset(_config: Config, metric: str, labels: Labels) -> list[Change]:
    """Make a series forget all that it has learned."""
    return [parse_change({"type": "reset_series", "metric": metric, "labels": labels})]


@command.command("override")
@click.argument("selector")
@click.option("--ignore/--watch", default=None, help="Stop watching these series, or watch them.")
@click.option("--sensitivity", type=float, help="Divides all limits: 0.5 doubles the band.")
@click.option("--direction", type=click.Choice(["both", "up", "down"]), help="The side to watch.")
@click.option("--for", "length", metavar="DURATION", help="How long an anomaly must last to alert.")
@click.option("--comment", help="Why, for whoever finds it later.")
@click.option("--id", "identity", help="By default it follows from SELECTOR.")
@_sends
def _override(_config: Config, selector: str, **options: Any) -> list[Change]:
    """Change how series are watched, with no restart.

    SELECTOR is a pattern such as 'go_*', or a Prometheus selector. An override replaces the
    earlier one with the same SELECTOR.
    """
    options |= {"match": selector, "for": options.pop("length"), "id": options.pop("identity")}
    override = validated(Override, {k: v for k, v in options.items() if v is not None})
    return [override.model_copy(update={"id": override.identity})]


@command.command("delete-override")
@click.argument("selector", required=False)
@click.option("--id", "identity", help="The override's id, in place of its SELECTOR.")
@_sends
def _delete_override(_config: Config, selector: str | None, identity: str | None) -> list[Change]:
    """Remove the override that was sent for SELECTOR."""
    if (selector is None) == (identity is None):
        raise InputError("give either SELECTOR or --id")
    if selector is not None:
        identity = validated(Override, {"match": selector, "ignore": True}).identity
    return [parse_change({"type": "delete_override", "id": identity})]


@command.command("relearn")
@click.argument("selector")
@_sends
def _relearn(_config: Config, selector: str) -> list[Change]:
    """Make live series learn anew from the history that you send within the next hour."""
    return [parse_change({"type": "relearn", "match": selector})]


@command.command("file")
@click.argument("file")
@_sends
def _file(_config: Config, file: str) -> list[Change]:
    """Send the changes in a JSON Lines file. If one is wrong, none is sent."""
    changes = []
    for number, line in enumerate(_read(file).removeprefix(b"\xef\xbb\xbf").splitlines(), 1):
        try:
            if line.strip():
                changes.append(parse_change(decode_change(line).model_dump(exclude_none=True)))
        except InputError as error:
            raise InputError(f"{file}:{number}: {error}") from None
    return changes


def _require_utf8(options: dict[str, Any]) -> None:
    try:
        orjson.dumps(options)
    except orjson.JSONEncodeError:
        raise InputError("an argument is not UTF-8") from None


def _read(file: str) -> bytes:
    try:
        with click.open_file(file, "rb") as stream:
            data: bytes = stream.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from None
    if len(data) > _MAX_FILE_BYTES:
        raise InputError(f"{file}: it has more than {_MAX_FILE_BYTES} bytes")
    return data


def _zone(name: str) -> ZoneInfo:
    return ZoneInfo(validated(MetricSettings, {"timezone": name}).timezone)


def _later(time_ms: int, by_ms: int) -> int:
    if not EARLIEST_MS <= time_ms + by_ms < LATEST_MS:
        raise InputError("that duration leads outside the years 1000 to 8999")
    return time_ms + by_ms


def _friendly_time(text: str, now_ms: int, earliest_ms: int, zone: ZoneInfo) -> int:
    """A bare time of day is the next one from `earliest_ms`, so that 22:00 to 02:00 works."""
    text = text.strip().lower()
    if text == "now":
        return now_ms
    if relative := re.fullmatch(r"([-+])(\d.*[a-z])", text):
        return _later(now_ms, parse_duration(relative[2]) * (-1 if relative[1] == "-" else 1))
    clock = re.fullmatch(r"(?:(yesterday|today|tomorrow) +)?(\d\d?:\d\d)", text)
    if not clock:
        return parse_time(text, zone)

    def on_day(from_ms: int, days: int) -> int:
        day = to_datetime(from_ms, zone).date() + timedelta(days)
        return parse_time(f"{day}T{clock[2]:0>5}", zone)

    if clock[1]:
        return on_day(now_ms, {"yesterday": -1, "today": 0, "tomorrow": 1}[clock[1]])
    is_past = on_day(earliest_ms, 0) + MINUTE_MS <= earliest_ms
    return on_day(earliest_ms, is_past)
