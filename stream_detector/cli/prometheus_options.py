"""The flags that `pull` and `trial` share: what to ask a Prometheus server, and how."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from stream_detector.config.base import FieldError, validated
from stream_detector.config.root import Config, load_config
from stream_detector.config.sources.prometheus import PrometheusSource
from stream_detector.core.errors import InputError

_FLAG_OF_KEY = {"history": "since", "history_step": "step", "headers": "header", "queries": "query"}
_VARIABLES = {"token": "PROMETHEUS_TOKEN", "password": "PROMETHEUS_PASSWORD"}

_FLAGS = [
    click.option("--query", multiple=True, metavar="PROMQL", help="What to ask. Repeatable."),
    click.option(
        "--metric",
        multiple=True,
        metavar="NAME",
        help="The metric of each query's results.  [default: their own, or the query's text]",
    ),
    click.option(
        "--preset",
        multiple=True,
        metavar="NAME",
        help="A preset's name or file. Repeatable.  [default: all, if there is no query]",
    ),
    click.option("--since", metavar="DURATION", help="How far back to begin.  [default: 30d]"),
    click.option(
        "--step",
        metavar="DURATION",
        help="The time between values.  [default: 1m, and longer for a large history]",
    ),
    click.option("--token", help="A bearer token; PROMETHEUS_TOKEN keeps it out of `ps`."),
    click.option("--token-file", metavar="FILE", help="A file that holds the token."),
    click.option("--username", metavar="NAME", help="The name for a basic login."),
    click.option("--password", help="Its password; PROMETHEUS_PASSWORD keeps it out of `ps`."),
    click.option("--password-file", metavar="FILE", help="A file that holds the password."),
    click.option(
        "--header", multiple=True, metavar="'NAME: VALUE'", help="An HTTP header. Repeatable."
    ),
    click.option("--ca-file", metavar="FILE", help="The CA of the server's certificate."),
    click.option("--cert-file", metavar="FILE", help="A client certificate, in PEM."),
    click.option("--key-file", metavar="FILE", help="The client certificate's key."),
    click.option("--timeout", metavar="DURATION", help="For one request.  [default: 1m]"),
]


def prometheus_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command the flags that `source_flags` reads."""
    for flag in reversed(_FLAGS):
        command = flag(command)
    return command


def source_flags(url: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that the flags stand for, by path: one source, and the presets."""
    table = {name: value for name, value in given.items() if value}
    queries, metrics = table.pop("query", ()), table.pop("metric", ())
    presets = list(table.pop("preset", () if queries else ["all"]))
    if metrics and len(metrics) != len(queries):
        raise InputError("give one --metric for each --query, or none")
    names = metrics or [None] * len(queries)
    table["queries"] = [
        {"query": query} | ({"metric": name} if name else {})
        for query, name in zip(queries, names, strict=True)
    ]
    table["headers"] = dict(map(_header, table.pop("header", ())))
    if "since" in table:
        table["history"] = table.pop("since")
    if "step" in table:
        table["history_step"] = table["step"]
    secret = "password" if "username" in table else "token"
    if secret not in table and f"{secret}_file" not in table and os.environ.get(_VARIABLES[secret]):
        table[secret] = os.environ[_VARIABLES[secret]]
    table |= {"url": url if "://" in url else f"http://{url}", "preset_queries": bool(presets)}
    return {"sources.prometheus": [table]} | ({"presets": presets} if presets else {})


def load_with_source(path: Path | None, settings: dict[str, Any]) -> Config:
    """The configuration, with a mistake in the source's flags named by its flag."""
    try:
        validated(PrometheusSource, settings["sources.prometheus"][0])
    except FieldError as error:
        key = (error.field or "").partition(".")[0].partition("[")[0]
        flag = "--" + _FLAG_OF_KEY.get(key, key).replace("_", "-") if key else ""
        raise InputError(f"{flag}: {error.problem}".removeprefix(": ")) from None
    return load_config(path, settings)


def _header(text: str) -> tuple[str, str]:
    name, colon, value = text.partition(":")
    if not colon:
        raise InputError("--header takes 'NAME: VALUE'")
    return name.strip(), value.strip()
