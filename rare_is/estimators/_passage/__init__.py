"""Mean first-passage times."""
