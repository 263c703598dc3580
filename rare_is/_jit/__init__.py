"""Turns torch functions of a batch of states into vectorised machine code. Internal."""
