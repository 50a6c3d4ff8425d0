"""Fit, solve and simulate: a recommendation."""
