"""Events from feeds and log files."""
