"""Kafka clients, topics and record formats that the stages share."""
