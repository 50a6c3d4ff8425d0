"""Feedback Nash equilibria."""
