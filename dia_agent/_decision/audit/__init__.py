"""The audit of the data: what is missing of each value, and what that could do to the result."""
