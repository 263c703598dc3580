"""Least-action paths: the routes by which a rare event happens."""
