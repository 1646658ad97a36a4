"""How a shard's state is saved, loaded and moved."""
