"""Measurements that take many runs or depend on the machine. Run as `python -m benchmarks.NAME`."""
