"""Questions to shards, on this worker or another."""
