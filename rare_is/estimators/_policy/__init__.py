"""Policies for decision processes. Internal: import from `rare_is`."""
