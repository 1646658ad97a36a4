"""What a monitored host may be told to do."""

import socket
from pathlib import Path

from pydantic import Field, field_validator

from stream_detector.config.base import Duration, Section, duration


class HostCommand(Section):
    """An `[[act.commands]]` table: the program to run for one action on one process."""

    action: str = Field(min_length=1, description="The action that a command must ask for.")
    process: str = Field(min_length=1, description="The process that a command must name.")
    run: tuple[str, ...] = Field(min_length=1, description="The program and its arguments.")
    directory: Path | None = Field(
        None, description="The working directory. Unset, it is that of `act`."
    )
    timeout: Duration = duration(
        "1m",
        gt=0,
        description="After this the program's process group gets SIGTERM, and 5 s later SIGKILL.",
    )

    @field_validator("run", mode="before")
    @classmethod
    def _is_argument_list(cls, run: object) -> object:
        if isinstance(run, str):
            raise ValueError('there is no shell: give a list, as in ["systemctl", "restart", "x"]')
        if isinstance(run, list) and any("\0" in str(argument) for argument in run):
            raise ValueError("an argument cannot hold a NUL character")
        return run


class ActSettings(Section):
    """The `[act]` table."""

    host: str = Field(
        default_factory=socket.gethostname,
        min_length=1,
        max_length=253,
        description="The target that this host answers to. Unset, it is the host's name.",
    )
    aliases: tuple[str, ...] = Field(
        (), description="Further targets. Every host that has one runs its commands."
    )
    dry_run: bool = Field(False, description="Report what would be run, and run nothing.")
    commands: tuple[HostCommand, ...] = Field(
        (), description="The only programs that are ever run."
    )

    @field_validator("commands")
    @classmethod
    def _one_each(cls, commands: tuple[HostCommand, ...]) -> tuple[HostCommand, ...]:
        pairs = [(command.action, command.process) for command in commands]
        for action, process in pairs:
            if pairs.count((action, process)) > 1:
                raise ValueError(f"two commands {action} {process}")
        return commands
