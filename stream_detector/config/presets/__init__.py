"""Presets: TOML files of queries, settings and rules for well-known metrics.

The built-in ones lie beside this module. A user's own has the same form.
"""

import functools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator

from stream_detector.config.base import Section, read_toml, validated
from stream_detector.config.derive import Derivations
from stream_detector.config.metrics import MetricOverride
from stream_detector.config.rules import Rule
from stream_detector.config.sources.prometheus import Query
from stream_detector.core.errors import InputError
from stream_detector.core.text import suggestion

BUILT_IN = ("runtime", "node", "kubernetes", "http")
ALL = "all"
# For the series that the worker itself makes. It is in force wherever Prometheus is called.
_OWN = "own"


class Preset(Section):
    """One file."""

    queries: tuple[Query, ...] = ()
    metrics: tuple[MetricOverride, ...] = ()
    derive: Derivations = ()
    rules: tuple[Rule, ...] = ()


def preset_path(name: str) -> Path:
    """The file of a built-in preset, or the user's own if `name` ends in `.toml`."""
    if name.endswith(".toml"):
        return Path(name)
    if name not in (*BUILT_IN, _OWN):
        hint = suggestion(name, BUILT_IN) or f"; there are {', '.join(BUILT_IN)} and .toml files"
        raise InputError(f"{name!r:.60} is not a preset{hint}")
    return Path(__file__).with_name(f"{name}.toml")


def _known(name: str) -> str:
    if name != ALL:
        preset_path(name)
    return name


PresetName = Annotated[str, AfterValidator(_known)]


def load_presets(names: Iterable[str], with_own: bool) -> dict[str, Preset]:
    """The named presets, each once and in order."""
    wanted = [one for name in names for one in (BUILT_IN if name == ALL else [name])]
    return {
        name: _read(name) if name.endswith(".toml") else _read_built_in(name)
        for name in wanted + [_OWN] * with_own
    }


def combine(presets: Sequence[Preset]) -> Preset:
    """All the tables in order. A rule or derivation replaces an earlier one of its name."""
    rules = {rule.name: rule for preset in presets for rule in preset.rules}
    tables = {
        "metrics": [table for preset in presets for table in preset.metrics],
        "derive": [table for preset in presets for table in preset.derive],
        "rules": list(rules.values()),
    }
    return validated(Preset, tables)


def _read(name: str) -> Preset:
    path = preset_path(name)
    return validated(Preset, read_toml(path), str(path))


_read_built_in = functools.cache(_read)
