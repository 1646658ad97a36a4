"""What the HTTP server needs of the worker that it runs in."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

from stream_detector.config.root import Config
from stream_detector.controls import Change

if TYPE_CHECKING:
    from stream_detector.engine.engine import Engine
    from stream_detector.report.log import ReportLog


class Node(Protocol):
    """One worker. All of it is read on the worker's event loop, and none of it may block."""

    @property
    def config(self) -> Config:
        """The worker's settings."""

    @property
    def shard_count(self) -> int:
        """How many shards the whole cluster has."""

    @property
    def engines(self) -> Mapping[int, "Engine"]:
        """The shards that this worker owns and has recovered."""

    @property
    def peers(self) -> Mapping[int, str]:
        """For each shard that another worker owns, that worker's `advertised_url`."""

    @property
    def healthy(self) -> bool:
        """False only when a restart would help; waiting for the broker is healthy."""

    @property
    def ready(self) -> bool:
        """Whether the worker has joined its group and recovered every shard it was given."""

    @property
    def lag(self) -> Mapping[str, int]:
        """Records not yet read, by stage: `route`, `detect`, `correlate` and `report`."""

    @property
    def counts(self) -> Mapping[str, int]:
        """`Engine.counts`, summed over every shard that this process has ever owned."""

    @property
    def log(self) -> "ReportLog":
        """This worker's copy of the cluster's output topics."""

    async def submit_values(self, records: Sequence[bytes]) -> None:
        """Write `records` to `NAME.submitted`. Returns once Kafka has them; else a RunError."""

    async def submit_change(self, change: Change) -> None:
        """Write `change` to `NAME.events`. Returns once Kafka has it; else a RunError."""
