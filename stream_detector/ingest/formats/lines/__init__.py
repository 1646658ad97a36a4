"""Formats of one value, or a few, on each line of text."""
