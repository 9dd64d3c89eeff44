"""From a snapshot of the log to estimates, findings and the verdict."""
