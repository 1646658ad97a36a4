"""Streaming anomaly detection for metrics."""
