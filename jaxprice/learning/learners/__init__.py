"""Estimators of a price sensitivity that changes over time."""
