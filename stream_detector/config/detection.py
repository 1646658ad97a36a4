"""How a series is judged."""

from stream_detector.config.base import Section, Zone


class DetectionSettings(Section):
    """The keys of `[defaults]` and `[[metrics]]` that the models use."""

    timezone: Zone = "UTC"
    holidays: str | None = None
