"""Adaptive multilevel splitting. Internal: import from `rare_is`."""
