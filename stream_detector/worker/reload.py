"""Reading the configuration again while the worker runs.

The settings by which values are judged travel through the log as a control. Every shard of every
worker thus changes over at a fixed place, and a recovery repeats what happened.
"""

import asyncio
import logging
import threading
from collections.abc import Awaitable, Callable, Iterable

from stream_detector.config.root import Config
from stream_detector.controls import MAX_SETTINGS_BYTES, LoadSettings, encode_control
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.problems import PROBLEMS
from stream_detector.stream.tasks import until

# What this worker alone acts on. `presets` is in force through the tables that it adds.
_LOCAL = {"sources", "bands", "presets"}
_RETRY_AFTER_S = 5

Send = Callable[[LoadSettings], Awaitable[None]]

logger = logging.getLogger(__name__)


class Reloader:
    """Calls `load` whenever `wanted` is set. `config` is the latest that could be put in force."""

    def __init__(self, config: Config, wanted: threading.Event, load: Callable[[], Config]) -> None:
        self.config = self._at_start = config
        self._wanted, self._load = wanted, load

    async def run(self, in_force: Iterable[Config], send: Send) -> None:
        """Work until cancelled. `in_force` is what the shards had when they were recovered."""
        # An earlier reload is part of the shards' state, but the file at a start is newer.
        own = LoadSettings.of(self.config)
        if any(LoadSettings.of(config) != own for config in in_force):
            logger.info("The settings differ from those last reloaded, and replace them")
            await self._reload(lambda: self.config, send)
        while True:
            await until(self._wanted.is_set)
            self._wanted.clear()
            await self._reload(self._load, send)

    async def _reload(self, load: Callable[[], Config], send: Send) -> None:
        try:
            config = await asyncio.to_thread(load)
            control = self._control_for(config)
        except InputError as error:
            text = f"The settings were not reloaded, and the old ones stay in force: {error}"
            if any(problem.kind == "reload_failed" for problem in PROBLEMS.current()):
                logger.warning("%s", text)  # a problem that goes on is not logged anew
            PROBLEMS.report("reload_failed", "settings", text, "warning")
            return
        await _send_until_taken(control, send)
        self.config = config
        PROBLEMS.clear("reload_failed", "settings")
        logger.info("Reloaded the settings")
        fixed = Config.model_fields.keys() - control.settings.keys() - _LOCAL
        changed = (key for key in fixed if getattr(config, key) != getattr(self._at_start, key))
        texts = {key: f"The change to '{key}' takes effect only at a restart." for key in changed}
        PROBLEMS.replace("restart_needed", texts, "warning")

    def _control_for(self, config: Config) -> LoadSettings:
        # Half of such a change would ignore series whose derived ones are not yet computed.
        if _placement(config) != _placement(self._at_start):
            raise InputError(
                "a change to [[derive]], to 'dimensions' or 'per', or to a preset that has them"
                " moves values between shards, and needs a restart"
            )
        control = LoadSettings.of(config)
        if len(encode_control(control)) > MAX_SETTINGS_BYTES:
            raise InputError(f"they take more than {MAX_SETTINGS_BYTES // 1024} KiB")
        return control


def _placement(config: Config) -> object:
    """The settings that decide on which shards a series' values are needed."""
    grouping = [
        (table.match, table.dimensions, table.per)
        for table in config.metrics
        if table.model_fields_set & {"dimensions", "per"}
    ]
    return config.derive, config.defaults.dimensions, config.defaults.per, grouping


async def _send_until_taken(control: LoadSettings, send: Send) -> None:
    while True:
        try:
            return await send(control)
        except RunError as error:
            text = f"The new settings wait to be sent: {error}"
            PROBLEMS.report("reload_failed", "settings", text, "warning")
            await asyncio.sleep(_RETRY_AFTER_S)
