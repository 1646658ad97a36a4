"""Special models: what a series does on a schedule or during an event."""
