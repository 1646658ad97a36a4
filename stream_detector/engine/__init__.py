"""The state machine of one shard. It reads no clock and does no I/O."""
