"""Values from Prometheus and servers that share its query API."""
