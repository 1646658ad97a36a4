"""A command as a host reads it, and the notice that says what became of it."""

from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from stream_detector.config.base import Time
from stream_detector.core.messages import Message
from stream_detector.core.times import format_time

Status = Literal[
    "succeeded", "failed", "timed_out", "interrupted", "expired", "skipped", "refused", "dry_run"
]


class Command(BaseModel):
    """A message of `NAME.commands`. Fields that a later worker may add are ignored."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    version: Literal[1] = Field(1, alias="schema")
    id: str = Field(min_length=1, max_length=200)
    incident: str | None = None
    action: str = Field(max_length=100)
    target: str
    process: str = Field(max_length=253)
    expires_at: Time
    timestamp: Time | None = None
    metric: str | None = None
    labels: dict[str, str] = {}
    cooldown_seconds: float = Field(0, ge=0)
    max_per_hour: int | None = Field(None, ge=1)


class Outcome(NamedTuple):
    """What became of a command. `detail` ends the sentence "restart checkout on web-1 ..."."""

    status: Status
    detail: str
    exit_code: int | None = None


def outcome_notice(command: Command, outcome: Outcome, host: str, now_ms: int) -> Message:
    """The message for `NAME.notices`."""
    return Message.of(
        "notices",
        ("command_outcome", command.id, host, outcome.status),
        kind="command_outcome",
        metric=command.metric,
        labels=command.labels,
        timestamp=format_time(now_ms),
        text=f"{command.action} {command.process} on {host} {outcome.detail}",
        incident=command.incident,
        command=command.id,
        action=command.action,
        target=command.target,
        process=command.process,
        host=host,
        outcome=outcome.status,
        exit_code=outcome.exit_code,
    )
