"""Solutions that draw no random numbers. Internal."""
