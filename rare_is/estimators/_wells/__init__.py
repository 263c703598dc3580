"""Follows paths from well to well, so that none has to wait in one."""
