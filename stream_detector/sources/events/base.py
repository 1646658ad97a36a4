"""What all sources share: how they make an event, and how they remember their place."""

import os
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ValidationError

from stream_detector.config.base import Match
from stream_detector.config.sources.events import EventTemplate
from stream_detector.controls import Event
from stream_detector.core.errors import InputError
from stream_detector.core.times import format_time

_MAX_TITLE_CHARACTERS = 300

Submit = Callable[[Event], Awaitable[None]]


class SourceError(Exception):
    """A source cannot be read just now."""


class Memory(BaseModel):
    """What a source keeps in a file between polls."""

    version: Literal[1] = 1

    @classmethod
    def load(cls, path: Path) -> Self:
        """What `save` wrote, or a blank memory if there is no file."""
        try:
            return cls.model_validate_json(path.read_bytes())
        except FileNotFoundError:
            return cls()
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except ValidationError:
            raise InputError(f"{path}: damaged or of another release; delete it to go on") from None

    def save(self, path: Path) -> None:
        """Replace the file in one step."""
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".new")
        with draft.open("w", encoding="utf-8") as file:
            file.write(self.model_dump_json())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


def make_event(
    template: EventTemplate, event_id: str, title: str, start_ms: int, match: Match
) -> Event:
    """An event whose title is one line of printable text."""
    printable = "".join(c if c.isprintable() else " " for c in title[: 4 * _MAX_TITLE_CHARACTERS])
    return Event.model_validate(
        {
            "id": event_id,
            "kind": template.kind,
            "title": " ".join(printable.split())[:_MAX_TITLE_CHARACTERS],
            "match": match,
            "start": format_time(start_ms),
            "end": format_time(start_ms + template.lasts),
            "effect": template.effect,
            "factor": template.factor,
        }
    )
