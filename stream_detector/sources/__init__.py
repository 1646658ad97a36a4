"""What the worker fetches by itself: events, and values from Prometheus."""
