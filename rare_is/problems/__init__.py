"""What is asked. Internal: import the public names from `rare_is`."""
