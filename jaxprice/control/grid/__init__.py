"""Finite differences and collocation for continuous problems."""
