"""The correlate stage: from all shards' evidence to situations."""
