"""Controls and their file format. Internal: import the public names from `rare_is`."""
