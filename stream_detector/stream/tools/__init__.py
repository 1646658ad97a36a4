"""The Kafka side of the commands that are not the worker."""
