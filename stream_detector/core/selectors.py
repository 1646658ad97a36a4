"""Prometheus's series selectors, such as `node_cpu_seconds_total{mode!="idle", job=~"web.*"}`."""

import functools
import re
from typing import NamedTuple

from stream_detector.core.errors import InputError
from stream_detector.core.series import Series

NAME_LABEL = "__name__"

_MAX_CHARACTERS = 4000
_QUOTED = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`"""
_MATCHER = re.compile(
    rf"\s*(?P<label>{_QUOTED}|[^\s=!~,\"'`]+)\s*(?P<operator>=~|!~|!=|=)\s*"
    rf"(?P<value>{_QUOTED}|[^\s,\"'`=~]+)\s*(?:,\s*|$)"
)
_ESCAPES = {"n": "\n", "t": "\t", "\\": "\\", '"': '"', "'": "'"}
# Python's matcher backtracks, so a pattern such as (a+)+ can take exponential time.
_REPEATED_GROUP = re.compile(r"(?<!\\)\)[*+{]")


class Matcher(NamedTuple):
    """One condition on a label. As in Prometheus, a missing label has the empty value."""

    label: str
    operator: str
    value: str

    def covers(self, series: Series) -> bool:
        """Whether the condition holds. A regular expression must match the whole value."""
        text = series.metric if self.label == NAME_LABEL else series.labels.get(self.label, "")
        if self.operator in ("=", "!="):
            return (text == self.value) == (self.operator == "=")
        return bool(re.fullmatch(self.value, text, re.DOTALL)) == (self.operator == "=~")


def split_selector(text: str) -> tuple[str, str]:
    """The metric's name, and what stands between the braces."""
    name, brace, rest = text.strip().partition("{")
    return (name.strip(), rest[:-1]) if brace and rest.endswith("}") else (text, "")


@functools.lru_cache(maxsize=4096)
def parse_matchers(text: str) -> tuple[Matcher, ...]:
    """The conditions in `mode!="idle", job=~"web.*"`. A plain value needs no quotes."""
    if len(text) > _MAX_CHARACTERS:
        raise InputError(f"a selector may have {_MAX_CHARACTERS} characters, not {len(text)}")
    matchers, position = [], 0
    while text[position:].strip():
        if not (found := _MATCHER.match(text, position)):
            raise InputError(f'{text[position:]!r:.60} is not a condition such as job="node"')
        matcher = Matcher(_unquoted(found["label"]), found["operator"], _unquoted(found["value"]))
        if "~" in matcher.operator:
            _check_pattern(matcher.value)
        matchers.append(matcher)
        position = found.end()
    return tuple(matchers)


def parse_series(text: str) -> Series:
    """The one series that `metric{label="value"}` names."""
    metric, conditions = split_selector(text)
    matchers = parse_matchers(conditions)
    labels = {matcher.label: matcher.value for matcher in matchers}
    metric = labels.pop(NAME_LABEL, metric)
    if not metric or "{" in metric or any(matcher.operator != "=" for matcher in matchers):
        raise InputError(f'{text!r:.60} is not one series, such as up{{job="node"}}')
    return Series(metric, labels)


def _unquoted(text: str) -> str:
    if text[0] == "`":
        return text[1:-1]
    if text[0] not in "\"'":
        return text
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[0]), text[1:-1])


def _check_pattern(pattern: str) -> None:
    try:
        re.compile(pattern)
    except (re.error, RecursionError, OverflowError) as error:
        raise InputError(f"{pattern!r:.60} is not a regular expression: {error}") from None
    if _REPEATED_GROUP.search(pattern):
        raise InputError(f"{pattern!r:.60} repeats a group, which can take too long to match")
