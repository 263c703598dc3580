"""Small tools that know nothing of problems. Internal."""
