"""The detect stage: from each shard's values to its messages."""
