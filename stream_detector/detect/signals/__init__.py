"""Signals: faults that no single value shows. Each is one file, listed in `registry`."""
