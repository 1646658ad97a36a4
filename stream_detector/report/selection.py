"""Which rows of the log a query wants, and where its next page begins."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from stream_detector.config.base import FieldError
from stream_detector.report.records import labels_text

_CURSOR = re.compile(r"(-?[0-9]{1,18})\.(.*)", re.DOTALL)

# A row with no significance, such as a fixed bound's or a silence's, is never too weak.
_COLUMN_TESTS = {
    "end_ms": "time_ms < :end_ms",
    "incident": "incident = :incident",
    "min_significance": "(significance IS NULL OR significance >= :min_significance)",
}


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Every part that is given must fit.

    Times are those of the values, from `start_ms` up to but not including `end_ms`. A `*` in
    `metric` stands for any text. A series may have more than `labels`, unless `exact` is set.
    """

    start_ms: int | None = None
    end_ms: int | None = None
    metric: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    exact: bool = False
    min_significance: float | None = None
    incident: str | None = None

    def parameters(self) -> dict[str, Any]:
        """The values that `conditions` names."""
        given = vars(self) | {"labels": labels_text(dict(self.labels))}
        given["pattern"] = re.sub(r"[?[]", r"[\g<0>]", self.metric or "")
        for index, (name, value) in enumerate(self.labels.items()):
            given[f"pair{index}"] = labels_text({name: value})[1:-1]
        return given

    def conditions(self, after_start: str = "time_ms >= :start_ms") -> Iterator[str]:
        """SQL for a table that has the columns of `messages`. It holds none of the user's text."""
        if self.start_ms is not None:
            yield after_start
        yield from (test for name, test in _COLUMN_TESTS.items() if vars(self)[name] is not None)
        if self.metric is not None:
            is_pattern = "*" in self.metric and not self.exact
            yield "metric GLOB :pattern" if is_pattern else "metric = :metric"
        if self.exact:
            yield "labels = :labels"
        elif self.labels:
            # The search in the text is quick, and leaves few rows for the exact test.
            yield from (f"instr(labels, :pair{index})" for index in range(len(self.labels)))
            yield (
                "NOT EXISTS (SELECT key, value FROM json_each(:labels)"
                " EXCEPT SELECT key, value FROM json_each(labels))"
            )


class ResultPage(NamedTuple):
    """Some results, newest first. `next` is the `after` of the next page, on any worker."""

    items: list[dict[str, Any]]
    next: str | None


def format_cursor(time_ms: int, identity: str) -> str:
    """The place of a row in the order of all rows."""
    return f"{time_ms}.{identity}"


def parse_cursor(after: str) -> dict[str, Any]:
    """The parameters `after_ms` and `after_id`."""
    if not (found := _CURSOR.fullmatch(after)):
        raise FieldError("", "after", f"{after!r:.60} is not the 'next' of an earlier page")
    return {"after_ms": int(found[1]), "after_id": found[2]}
