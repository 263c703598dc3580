"""Solvers of the backward SDE for the free energy. Internal: import from `rare_is`."""
