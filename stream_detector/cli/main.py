"""The `stream-detector` executable. A command's module is imported only when it is called."""

import importlib
from typing import Any, cast

import click

from stream_detector.core.errors import InputError, RunError

# Each name has a module here, with a click command called `command`.
_COMMANDS = {
    "demo": "Watch generated metrics on an embedded broker.",
    "trial": "Watch your own metrics on an embedded broker.",
    "run": "Run one worker.",
    "check": "Validate a configuration, and show a series' settings.",
    "publish": "Send the values in files to Kafka.",
    "pull": "Fetch history from Prometheus.",
    "inspect": "Show how a topic or a file is read.",
    "replay": "Run the detector over files, with no broker.",
    "evaluate": "Score settings on labelled files.",
    "analyze": "Look back over a whole series.",
    "explain": "Find the slice that caused a change.",
    "send": "Send an event, feedback or an operator's change to the workers.",
    "act": "Carry out the commands addressed to this host.",
    "state": "Export or import the workers' state.",
}


class _Refusal(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = importlib.import_module(f"stream_detector.cli.{cmd_name}")
        return cast(click.Command, module.command)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _Refusal(str(error)) from error
        except RunError as error:
            raise click.ClickException(str(error)) from error


@click.group("stream-detector", cls=_Commands, context_settings={"show_default": True})
@click.version_option(package_name="stream-detector")
def main() -> None:
    """Watches metrics on Kafka and says when one is wrong."""
