"""The objects that users hold, `Agent`, `SyncAgent` and `Reader`, and the worker behind them."""
