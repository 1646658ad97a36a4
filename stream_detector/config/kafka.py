"""How the product uses Kafka."""

from stream_detector.config.base import Section


class KafkaSettings(Section):
    """The `[kafka]` table."""

    shards: int = 8
