"""The shapes of the API's answers, for `/openapi.json`. Tests check real answers against them.

Messages have their types in `core/messages.py`. A shape that one route alone has is beside it.
"""

from pydantic import BaseModel, ConfigDict, Field


class Shape(BaseModel):
    """An answer, or a part of one."""

    model_config = ConfigDict(defer_build=True)


class Named(Shape):
    """The name of a series."""

    metric: str
    labels: dict[str, str]


class ResultPage(Shape):
    """One page of a list."""

    next: str | None = Field(description="The `after` of the next page; null on the last.")


class Partial(Shape):
    """An answer that is gathered from all shards."""

    missing_shards: list[int] = Field(description="The shards that did not answer.")


class Error(Shape):
    """Why a request was refused."""

    error: str
    field: str | None = Field(description="The path of the field at fault, if one is.")
    missing_shards: list[int] = []


class Taken(Shape):
    """How many values Kafka now has."""

    accepted: int


class Accepted(Shape):
    """Kafka has the change. `id` names what it is about."""

    id: str
