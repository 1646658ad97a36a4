"""Decides what a host does with each command."""

import logging
import shlex
from collections.abc import Callable

import orjson

from stream_detector.act.commands import Command, Outcome, outcome_notice
from stream_detector.act.journal import Journal
from stream_detector.act.runner import run_program
from stream_detector.config.act import ActSettings
from stream_detector.config.base import validated
from stream_detector.core.errors import InputError
from stream_detector.core.times import DAY_MS, HOUR_MS, format_time

_MAX_COMMAND_BYTES = 256 * 1024
# A host that is new, or was away, does not report every command in the topic's history.
_REPORT_EXPIRED_MS = DAY_MS
_REMEMBER_MS = 30 * DAY_MS
_INTERRUPTED = Outcome("interrupted", "may not have finished: act ended while it was running")

_log = logging.getLogger(__name__)


class Host:
    """Takes each command at most once: it is in the journal before its program starts."""

    def __init__(
        self, settings: ActSettings, journal: Journal, clock_ms: Callable[[], int]
    ) -> None:
        self._settings, self._journal, self._clock_ms = settings, journal, clock_ms
        self._allowed = {(each.action, each.process): each for each in settings.commands}

    def admit(self, record: bytes, place: str) -> Command | None:
        """The command in `record`, if `carry_out` is now to be called with it.

        Any other outcome is left in the journal. `place` names the record in warnings.
        """
        try:
            command = self._read(record)
        except InputError as error:
            _log.warning("%s is not a command: %s", place, error)
            return None
        now_ms = self._clock_ms()
        if not command or command.expires_at < now_ms - _REPORT_EXPIRED_MS:
            return None
        if command.id in self._journal:
            return None
        self._journal.forget(now_ms - _REMEMBER_MS)
        time_ms = now_ms if command.timestamp is None else command.timestamp
        if objection := self._objection(command, time_ms, now_ms):
            self._journal.add(command, None, self._notice(command, objection))
            return None
        # This notice is the one that is sent if `act` dies while the program runs.
        self._journal.add(command, time_ms, self._notice(command, _INTERRUPTED))
        return command

    def carry_out(self, command: Command) -> None:
        """Run an admitted command, and leave its outcome in the journal."""
        allowed = self._allowed[command.action, command.process]
        if self._settings.dry_run:
            _log.info("dry run of: %s", shlex.join(allowed.run))
            outcome = Outcome("dry_run", "would have run")
        else:
            _log.info("running: %s", shlex.join(allowed.run))
            outcome = run_program(allowed)
        self._journal.revise(command.id, self._notice(command, outcome))

    def _read(self, record: bytes) -> Command | None:
        """The command, or None if it is for another host."""
        if len(record) > _MAX_COMMAND_BYTES:
            raise InputError(f"it has more than {_MAX_COMMAND_BYTES} bytes")
        try:
            given = orjson.loads(record)
        except orjson.JSONDecodeError as error:
            raise InputError(f"not JSON: {error}") from None
        command = validated(Command, given)
        return command if command.target in (self._settings.host, *self._settings.aliases) else None

    def _objection(self, command: Command, time_ms: int, now_ms: int) -> Outcome | None:
        if command.expires_at <= now_ms:
            return Outcome(
                "expired", f"was not run: it expired at {format_time(command.expires_at)}"
            )
        if (command.action, command.process) not in self._allowed:
            return Outcome("refused", "was not run: the host's configuration has no such command")
        # Each shard counts only its own commands, so the host enforces a rule's limits overall.
        if self._journal.runs_near(command, time_ms, command.cooldown_seconds * 1000):
            cooldown = f"{command.cooldown_seconds:g} s"
            return Outcome("skipped", f"was not run: it is within its cooldown of {cooldown}")
        most = command.max_per_hour
        if most and self._journal.runs_near(command, time_ms, HOUR_MS) >= most:
            return Outcome("skipped", f"was not run: it has reached its limit of {most} an hour")
        return None

    def _notice(self, command: Command, outcome: Outcome) -> bytes:
        return outcome_notice(command, outcome, self._settings.host, self._clock_ms()).encode()
