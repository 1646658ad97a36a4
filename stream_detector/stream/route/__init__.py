"""The route stage: from input topics to the shards of `NAME.values`."""
