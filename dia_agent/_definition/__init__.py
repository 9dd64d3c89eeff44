"""The definition of an experiment, and the checks of what callers send to it."""
