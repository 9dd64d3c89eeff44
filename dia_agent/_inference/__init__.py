"""The result: scores, their intervals, and the diagnostics."""
