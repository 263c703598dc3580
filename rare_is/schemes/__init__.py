"""Steps in time, and how they meet sets. Internal."""
