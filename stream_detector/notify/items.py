"""What a notification is about: alerts, a situation or a heartbeat, as one receiver is owed it."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, Self

from stream_detector.core.messages import stable_id
from stream_detector.core.series import Series
from stream_detector.report.records import SEVERITIES

Body = dict[str, Any]

_SHORT_LIST = 3
_LONG_FIELDS = ("members", "causes", "events", "similar")


@dataclasses.dataclass(frozen=True)
class Item(abc.ABC):
    """Something that fires and resolves.

    `first` is its earliest message that the log holds, and `latest` gives its present state.
    `rank` is its place in `SEVERITIES`. `announced` says that this receiver knows of it.
    `announced_as` has the second part of each `key` under which it or a peer of it does.
    """

    revision: int
    published_ms: int
    first: Body
    latest: Body
    rank: int
    announced: bool
    announced_as: Sequence[str]

    @property
    @abc.abstractmethod
    def key(self) -> tuple[str, str]:
        """What its receipts are filed under."""

    @property
    @abc.abstractmethod
    def series(self) -> list[Series]:
        """The series that it is about, the most telling first."""

    @property
    def id(self) -> str:
        """An id that changes only when there is something new to send."""
        return str(self.latest["id"])

    @property
    def resolved(self) -> bool:
        """Whether it is over."""
        return self.latest.get("status") == "resolved"

    @property
    def severity(self) -> str:
        """The name of its `rank`."""
        return SEVERITIES[self.rank]

    def shortened(self) -> Self:
        """The same with its lists cut short, for a receiver that finds it too large."""

        def cut(body: Body) -> Body:
            return body | {
                name: body[name][:_SHORT_LIST] for name in _LONG_FIELDS if body.get(name)
            }

        return dataclasses.replace(self, first=cut(self.first), latest=cut(self.latest))


class AlertItem(Item):
    """One rule's alert on one incident."""

    @property
    def key(self) -> tuple[str, str]:
        """The incident and the rule."""
        return self.first["incident"], self.first["rule"]

    @property
    def series(self) -> list[Series]:
        """Its one series."""
        return [Series(self.first["metric"], self.first["labels"])]


class SituationItem(Item):
    """A situation at the highest severity that it has had.

    It is sent again when that rises or when it grows tenfold, and not for any other update.
    """

    @property
    def announced_severities(self) -> list[str]:
        """The severities at which this receiver or a peer of it knows the situation."""
        return [stage.rstrip("+") for stage in self.announced_as]

    @property
    def key(self) -> tuple[str, str]:
        """The situation, and its severity with a `+` for each tenfold growth since it fired."""
        growth = self.latest["series"] // max(self.first["series"], 1)
        return self.first["situation"], (self.severity + "+" * min(len(str(growth)) - 1, 9))

    @property
    def series(self) -> list[Series]:
        """The members that it lists now, and those that it listed at first."""
        members = (*self.latest["members"], *self.first["members"])
        return [Series(member["metric"], member["labels"]) for member in members]

    @property
    def id(self) -> str:
        """An id that changes with `key`, and when the situation resolves."""
        return stable_id(*self.key, self.resolved)


class HeartbeatItem(Item):
    """A notice of the kind `heartbeat`. It gets no receipt, and is never sent late."""

    @classmethod
    def of(cls, notice: Body, published_ms: int) -> Self:
        """The item for a notice."""
        return cls(0, published_ms, notice, notice, 0, False, ())

    @property
    def key(self) -> tuple[str, str]:
        """The notice's id."""
        return self.id, "heartbeat"

    @property
    def series(self) -> list[Series]:
        """None."""
        return []
