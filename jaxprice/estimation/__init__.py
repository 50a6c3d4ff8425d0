"""Likelihoods of markets and of paths, and their maximisation. Pure JAX; reads no file."""
