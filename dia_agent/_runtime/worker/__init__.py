"""The separate process that fits, and the schedule that decides when it does."""
