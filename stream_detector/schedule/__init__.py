"""Calendars: time zones, holidays and recurrences."""
