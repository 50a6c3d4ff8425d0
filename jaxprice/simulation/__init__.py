"""Controlled paths: schemes, estimators, risk and sharding."""
