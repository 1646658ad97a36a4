"""A shard's state in RocksDB and in its changelog."""
