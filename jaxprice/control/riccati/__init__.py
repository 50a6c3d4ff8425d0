"""Exact solutions of affine-quadratic problems."""
