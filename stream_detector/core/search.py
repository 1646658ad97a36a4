"""The search that lists take: words, `name*`, `label=value` and `name{label="value"}`.

A search is typed a letter at a time, so an unfinished selector is read as far as it goes.
"""

import fnmatch
import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import orjson

from stream_detector.core.errors import InputError
from stream_detector.core.series import Series

EXACT_NAME = b"!"
"""Sorts before the bracket with which every series key begins."""

_QUOTED = r'"(?:[^"\\]|\\.?)*"?'
_TERM = re.compile(rf'(?P<name>[^\s{{]*)\{{(?P<matchers>(?:{_QUOTED}|[^"}}])*)\}}?|\S+', re.DOTALL)
_MATCHER = re.compile(
    r'(?P<label>"(?:[^"\\]|\\.)*"|[^\s,=!~]+)\s*'
    r"(?:(?P<operator>=~|!~|!=|=)\s*"
    r'(?:"(?P<quoted>(?:[^"\\]|\\.?)*)(?P<closed>")?|(?P<bare>[^,]*)))?',
    re.DOTALL,
)
_REGEX_PART = re.compile(r"\\(\W)|(\.[*+]?|\[[^\]\\]+\]|\|)|([^\\()[\]{}*+?^$])|(.)", re.DOTALL)
_WILDCARDS = {".": "?", ".*": "*", ".+": "?*"}

_Test = Callable[[str, Mapping[str, str]], bool]


@dataclass(frozen=True)
class Search:
    """A parsed search. A series fits if it fits every term."""

    words: tuple[str, ...] = ()
    tests: tuple[_Test, ...] = ()

    def covers(self, metric: str, labels: Mapping[str, str]) -> bool:
        """Whether one series fits."""
        return bool(self.select([Series(metric, labels).key]))

    def select(self, keys: Sequence[bytes]) -> Sequence[bytes]:
        """The series keys that fit. Words are looked for in the keys' text, which is quick."""
        if self.words and keys:
            texts = b"\n".join(keys).decode().lower().split("\n")
            hits: Sequence[int] = range(len(keys))
            for word in self.words:
                plain = orjson.dumps(word)[1:-1].decode()
                as_label = plain.replace("=", '":"', 1)
                hits = [hit for hit in hits if plain in texts[hit] or as_label in texts[hit]]
            keys = [keys[hit] for hit in hits]
        for test in self.tests:
            keys = [key for key in keys if test(*orjson.loads(key))]
        return keys

    def place(self, key: bytes) -> bytes:
        """What a series is sorted by. It comes first if a word is its metric's whole name."""
        return EXACT_NAME + key if key.lower().startswith(self._whole_names) else key

    @functools.cached_property
    def _whole_names(self) -> tuple[bytes, ...]:
        return tuple(orjson.dumps([word])[:-1] + b"," for word in self.words)


@functools.lru_cache(maxsize=64)
def parse_search(text: str) -> Search:
    """The search that `text` spells. An InputError for a regular expression that is too rich."""
    words: list[str] = []
    tests: list[_Test] = []
    for term in _TERM.finditer(text):
        if term["matchers"] is not None:
            words += _literal_parts(term["name"])
            tests += [_metric_test(term["name"])] if term["name"] else []
            tests += map(_matcher_test, _MATCHER.finditer(term["matchers"]))
        elif "*" not in term[0]:
            words.append(term[0].lower())
        else:
            label, has_label, value = term[0].partition("=")
            words += _literal_parts(term[0])
            fits = _patterns([_starred(value)], re.IGNORECASE)
            tests.append(_label_test(label, fits) if has_label else _metric_test(term[0]))
    return Search(tuple(words), tuple(tests))


def _literal_parts(pattern: str) -> list[str]:
    return [part for part in pattern.lower().split("*") if part]


def _metric_test(pattern: str) -> _Test:
    fits = _patterns([_starred(pattern)], re.IGNORECASE)
    return lambda metric, _: fits(metric)


def _label_test(label: str, fits: Callable[[str], bool], wanted: bool = True) -> _Test:
    """As in PromQL, a label that a series lacks is empty, and `__name__` is the metric."""
    if label == "__name__":
        return lambda metric, _: fits(metric) == wanted
    return lambda _, labels: fits(labels.get(label, "")) == wanted


def _matcher_test(matcher: re.Match[str]) -> _Test:
    label, operator = matcher["label"], matcher["operator"]
    label = _unescaped(label[1:-1]) if label.startswith('"') and label.endswith('"') else label
    if operator is None:
        return lambda _, labels: any(name.startswith(label) for name in labels)
    is_quoted = matcher["quoted"] is not None
    value = _unescaped(matcher["quoted"]) if is_quoted else matcher["bare"].strip()
    if "~" in operator:
        patterns = _regex_as_patterns(value)
    else:
        patterns = [_literal(value) if is_quoted else _starred(value)]
    if not matcher["closed"] and (is_quoted or not value):
        patterns = [f"{pattern}*" for pattern in patterns]
    return _label_test(label, _patterns(patterns), not operator.startswith("!"))


def _unescaped(text: str) -> str:
    return re.sub(r'\\(["\\])', r"\1", text)


def _regex_as_patterns(regex: str) -> list[str]:
    """Shell-style patterns, because a full regular expression can take exponential time."""
    patterns = [""]
    whole = regex[1:-1] if regex.startswith("(") and regex.endswith(")") else regex
    for escaped, special, plain, other in _REGEX_PART.findall(whole):
        if other:
            raise InputError(f"{regex!r:.60}: =~ takes text with . .* .+ [...] and |, not {other}")
        if special == "|":
            patterns.append("")
        elif special:
            patterns[-1] += _WILDCARDS.get(special) or special.replace("[^", "[!", 1)
        else:
            patterns[-1] += _literal(escaped or plain)
    return patterns


def _literal(text: str) -> str:
    return re.sub(r"[*?[]", r"[\g<0>]", text)


def _starred(text: str) -> str:
    return "*".join(map(_literal, text.split("*")))


def _patterns(patterns: Iterable[str], flags: int = 0) -> Callable[[str], bool]:
    match = re.compile("|".join(map(fnmatch.translate, patterns)), flags).match
    return lambda text: match(text) is not None
