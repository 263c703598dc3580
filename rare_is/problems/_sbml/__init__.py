"""Reads reaction networks from SBML."""
