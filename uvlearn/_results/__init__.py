"""Frozen results that print as tables."""
