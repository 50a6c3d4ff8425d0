"""Randomised price tests: their design, and their result."""
