"""Carrying out commands on a monitored host."""
