"""The effect for parts of the users, and what goes with it."""
