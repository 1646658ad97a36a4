"""Stateful tasks, and their state in RocksDB and in its changelog."""
