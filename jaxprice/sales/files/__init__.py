"""Paths, streams and data frames to tables."""
