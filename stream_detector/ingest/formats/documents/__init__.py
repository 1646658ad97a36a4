"""Formats in JSON. Each has `read(document, rows)`, and most have `recognises(fields)`."""
