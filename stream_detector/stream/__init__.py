"""All that knows Kafka, Faust or RocksDB."""
