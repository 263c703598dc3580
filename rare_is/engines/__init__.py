"""Problem + control -> paths. Internal."""
