"""Users' functions: how they must be called, and what can be read from them. Internal."""
