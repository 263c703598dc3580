"""What all methods share. Internal: import from `rare_is`."""
