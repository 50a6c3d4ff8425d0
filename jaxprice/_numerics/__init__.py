"""Numerical building blocks, one of each. Nothing here knows of economics."""
