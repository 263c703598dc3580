"""Paths, estimates and their diagnostics. Internal: import from `rare_is`."""
