"""HTML reports that need no server."""
