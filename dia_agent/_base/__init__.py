"""What everything stands on: errors, limits, checks of values, display, threads and processes."""
