"""The log as a status, or as arrays."""
