"""The log of what was said, and the notifiers that tell people."""
