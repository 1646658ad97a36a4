"""What deserves a page."""

from pydantic import Field

from stream_detector.config.base import Section


class SituationSettings(Section):
    """The `[situations]` table."""

    sensitivity: float = Field(
        1.0, ge=0.1, le=10, description="Above 1, less evidence makes a page; below 1, more."
    )
    separate_by: tuple[str, ...] = Field(
        (), description="Labels whose values are never mixed in one situation, such as `team`."
    )
