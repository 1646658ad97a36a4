"""How long values are kept."""

from pydantic import Field

from stream_detector.config.base import Duration, Section, duration


class HistorySettings(Section):
    """The `[history]` table. Each age counts back from the series' own latest value."""

    keep_raw: Duration = duration("14d", gt=0, description="How long each value is kept.")
    keep_hours: Duration = duration("120d", gt=0, description="How long hourly means are kept.")
    keep_days: Duration = duration("1100d", gt=0, description="How long daily means are kept.")
    max_shard_mb: int = Field(
        512,
        ge=1,
        description="The most history that a shard stores: half for values, and a quarter each for "
        "hours and days. A worker with an empty disk reads it all back, so it bounds recovery too.",
    )
