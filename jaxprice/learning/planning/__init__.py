"""Price plans and equilibria under a learned sensitivity."""
