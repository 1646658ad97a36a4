"""Prometheus's text format and OpenMetrics: `http_requests_total{code="200"} 1027 1773576000000`.

prometheus_client's parsers are not used, because they rename counters and stop at one bad line.
"""

import re

from stream_detector.core.errors import InputError
from stream_detector.ingest import kinds
from stream_detector.ingest.formats.documents.prometheus import NAME_LABEL, describe
from stream_detector.ingest.rows import NUMBER, DecodedRows, as_name

_NAME = r"[a-zA-Z_:][\w:.]*+"
_QUOTED = r'"(?:[^"\\\n]++|\\.)*+"'
# A quoted string without a value is the metric's name, which Prometheus 3 writes so if it must.
_PAIR = rf"[ \t]*+({_NAME}|{_QUOTED})(?:[ \t]*+=[ \t]*+({_QUOTED}))?+[ \t]*+"
_LABELS = rf"\{{(?:{_PAIR}(?:,|(?=\}})))*+[ \t]*+\}}"
_SAMPLE = re.compile(
    rf"(?P<name>{_NAME})?+[ \t]*+(?P<labels>{_LABELS})?+[ \t]*+(?P<value>{NUMBER})"
    rf"(?:[ \t]++(?P<time>{NUMBER}))?(?:[ \t]++#[ \t].*+)?"
)
_PAIRS = re.compile(_PAIR)
_STATEMENT = re.compile(rf"#[ \t]++(TYPE|UNIT)[ \t]++({_QUOTED}|\S++)[ \t]++(\S++)")
_EVIDENCE = re.compile(
    rb"^[ \t]*+(?:# (?:TYPE \S++ [a-z]++\r?$|HELP [\w:]++ |EOF\r?$)"
    rb'|[a-zA-Z_:][\w:.]*+ ?\{ *+(?:\}|[\w.]++ *+= *+"|")|\{"[^"\n]*+" *+(?:\}|, *+[\w"]))',
    re.M,
)
_ESCAPE = re.compile(r'\\([\\"n])')
_EVIDENCE_BYTES = 2**16


def recognises(payload: bytes) -> bool:
    """Whether text has a `# TYPE` line or labels in braces. Without them it reads as Graphite."""
    return _EVIDENCE.search(payload, 0, _EVIDENCE_BYTES) is not None


def is_sample(line: str) -> bool:
    """Whether a line is a sample."""
    return _SAMPLE.fullmatch(line) is not None


def read(text: str, rows: DecodedRows) -> None:
    """Read every sample. A `# TYPE` line covers the samples below it in the same record."""
    declared: dict[str, int | None] = {}

    def read_line(line: str, rows: DecodedRows) -> None:
        line = line.strip()
        if statement := _STATEMENT.fullmatch(line):
            _read_statement(statement[1], _plain(statement[2]), statement[3], declared, rows)
        elif line and not line.startswith(("#", "//")):
            _read_sample(line, declared, rows)

    rows.each("line", text.split("\n"), read_line)


def _read_statement(
    keyword: str, family: str, word: str, declared: dict[str, int | None], rows: DecodedRows
) -> None:
    if keyword == "UNIT":
        describe(rows, family, "", word)
        return
    describe(rows, family, word, "")
    declared.update(kinds.family_kinds(family, word))
    if word in ("counter", "histogram", "summary"):
        # The time at which a series began is no measurement.
        declared[f"{family.removesuffix('_total')}_created"] = None


def _read_sample(line: str, declared: dict[str, int | None], rows: DecodedRows) -> None:
    if not (match := _SAMPLE.fullmatch(line)):
        raise InputError(f"{line!r:.60} is not Prometheus text: 'name{{labels}} value timestamp'")
    given = {NAME_LABEL: match["name"]}
    for name, quoted in _PAIRS.findall(match["labels"] or ""):
        if not quoted and not name.startswith('"'):
            raise InputError(f"the label {name!r:.60} has no value in quotes")
        given[_plain(name) if quoted else NAME_LABEL] = _plain(quoted or name)
    metric = as_name(given.pop(NAME_LABEL), "the metric's name")
    kind = declared.get(metric, kinds.guess_prometheus(metric))
    if kind is not None:
        # To Prometheus, an empty label is no label.
        labels = rows.labels({name: value or None for name, value in given.items()})
        rows.add(metric, labels, rows.unix_time(match["time"]), float(match["value"]), kind)


def _plain(text: str) -> str:
    if not text.startswith('"'):
        return text
    return _ESCAPE.sub(lambda escape: "\n" if escape[1] == "n" else escape[1], text[1:-1])
