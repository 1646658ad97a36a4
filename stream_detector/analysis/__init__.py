"""Methods that look back over a whole series, and the search for a root cause."""
