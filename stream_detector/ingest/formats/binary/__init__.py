"""Formats in protobuf."""
