"""Rows to one checked history for each series."""
