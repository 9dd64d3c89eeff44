"""Experiments before they run: `plan` and `simulate`."""
