"""Assignments, events, waves and loads, on their way into the log."""
