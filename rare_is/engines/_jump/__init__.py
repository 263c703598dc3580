"""Exact simulation of jump processes in continuous time."""
