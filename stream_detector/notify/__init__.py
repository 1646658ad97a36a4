"""Delivering notifications to people, at least once."""
