"""The one place that wires the stages, the HTTP server, notifications and sources together."""
